// Command bench measures kvd, beside etcd, PostgreSQL and bbolt. It reads /proc,
// so it needs Linux. docs/performance.md gives the method; make bench runs it.
//
// Each argument names a suite, and suites lists the function behind each name. A
// suite starts fresh processes, measures them with measure.go, and prints Markdown
// tables. kvd.go, etcd.go and postgres.go each start one system.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"maps"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/kvd-db/kvd/internal/procstat"
)

type settings struct {
	kvd, etcd, scratch, outDir string
	rounds, moveMiB            int
	duration, churnFor         time.Duration
	postgres                   bool
	out                        io.Writer
}

type suite func(*settings, context.Context) error

func suites() map[string]suite {
	return map[string]suite{
		"compare": (*settings).compare, "shards": (*settings).fanOut, "counts": (*settings).counts,
		"large": (*settings).large, "overload": (*settings).overload, "idle": (*settings).idle,
		"embedded": (*settings).embedded, "scale": (*settings).scale, "churn": (*settings).churn,
		"contention": (*settings).contention, "move": (*settings).move, "density": (*settings).density,
		"stores": (*settings).stores,
	}
}

func main() {
	var s settings
	flag.StringVar(&s.kvd, "kvd", "bin/kvd", "the kvd binary")
	flag.StringVar(&s.etcd, "etcd", "bin/etcd", "the etcd binary")
	flag.StringVar(&s.scratch, "scratch", os.TempDir(), "where the data goes; it must be a real disk")
	flag.StringVar(&s.outDir, "out", "out/bench", "where the chart goes")
	flag.IntVar(&s.rounds, "rounds", 3, "rounds of each comparison")
	flag.DurationVar(&s.duration, "duration", 4*time.Second, "the length of a measurement, after a warm-up of a quarter of that")
	flag.DurationVar(&s.churnFor, "churn", 10*time.Minute, "the length of the churn suite")
	flag.IntVar(&s.moveMiB, "move", 1024, "the MiB of the shard in the move suite")
	flag.BoolVar(&s.postgres, "postgres", true, "include PostgreSQL, if Debian's is installed")
	flag.Parse()
	if err := s.run(flag.Args()); err != nil {
		log.Fatal(err)
	}
}

func (s *settings) run(names []string) (err error) {
	known := suites()
	if len(names) == 0 || slices.ContainsFunc(names, func(name string) bool { return known[name] == nil }) {
		return fmt.Errorf("name one or more suites: %s", strings.Join(slices.Sorted(maps.Keys(known)), ", "))
	}
	if s.rounds < 1 || s.moveMiB < 1 || s.duration <= 0 || s.churnFor <= 0 {
		return errors.New("the rounds, sizes and durations must be positive")
	}
	var kvdErr, etcdErr error
	s.kvd, kvdErr = filepath.Abs(s.kvd)
	s.etcd, etcdErr = filepath.Abs(s.etcd)
	if err := errors.Join(kvdErr, etcdErr); err != nil {
		return err
	}
	if err := os.MkdirAll(s.outDir, 0o755); err != nil {
		return err
	}
	s.out = os.Stdout
	ctx, release := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer release()
	for _, name := range names {
		start, _ := procstat.Read() // without /proc, every figure is zero
		if err := known[name](s, ctx); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		end, _ := procstat.Read()
		_, _ = fmt.Fprintf(s.out, "\nOther guests of the host took %.0f%% of the processors' time.\n", end.StolenPercentSince(start))
	}
	return nil
}
