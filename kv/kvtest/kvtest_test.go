package kvtest_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/kv/kvtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// standIn is a testing.TB whose Fatalf panics.
type standIn struct {
	testing.TB
	cleanups []func()
}

func (*standIn) Helper()                           {}
func (*standIn) Fatalf(format string, args ...any) { panic(fmt.Sprintf(format, args...)) }
func (s *standIn) Cleanup(fn func())               { s.cleanups = append(s.cleanups, fn) }

func (s *standIn) end() {
	for _, fn := range slices.Backward(s.cleanups) {
		fn()
	}
}

func TestOnlyAMajorityServes(t *testing.T) {
	for name, c := range map[string]struct{ one, another, mend func(*kvtest.Cluster) }{
		"stop": {
			func(c *kvtest.Cluster) { c.Stop(1) }, func(c *kvtest.Cluster) { c.Stop(2) },
			func(c *kvtest.Cluster) { c.Restart(1); c.Restart(3) },
		},
		"partition": {func(c *kvtest.Cluster) { c.Partition(1) }, func(c *kvtest.Cluster) { c.Partition(2) }, (*kvtest.Cluster).Heal},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cluster := kvtest.Start(t, kvtest.SplitAt([]byte("n")))
			db, key := cluster.DB(), []byte("alice")
			c.one(cluster)
			if _, err := db.Put(t.Context(), key, []byte("10")); err != nil {
				t.Fatal(err)
			}
			c.another(cluster)
			short, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
			defer cancel()
			if value, err := db.Get(short, key); !errors.Is(err, context.DeadlineExceeded) {
				t.Fatalf("without a majority: %q, %v", value, err)
			}
			c.mend(cluster)
			if value, err := db.Get(t.Context(), key); err != nil || string(value) != "10" {
				t.Fatalf("afterwards: %q, %v", value, err)
			}
		})
	}
}

func TestCleanupClosesTheDB(t *testing.T) {
	inner := new(standIn)
	db := kvtest.Start(inner, kvtest.Nodes(1), kvtest.Option{}).DB()
	inner.end()
	if _, err := db.Get(t.Context(), []byte("a")); !errors.Is(err, kv.ErrClosed) {
		t.Fatal(err)
	}
}

func TestMistakesFailTheTest(t *testing.T) {
	for want, mistake := range map[string]func(testing.TB){
		"not 0":      func(t testing.TB) { kvtest.Start(t, kvtest.Nodes(0)) },
		"not 16":     func(t testing.TB) { kvtest.Start(t, kvtest.Nodes(16)) },
		"empty":      func(t testing.TB) { kvtest.Start(t, kvtest.SplitAt(nil)) },
		"no node 0":  func(t testing.TB) { kvtest.Start(t, kvtest.Nodes(1)).Stop(0) },
		"no node 2":  func(t testing.TB) { kvtest.Start(t, kvtest.Nodes(1)).Restart(2) },
		"no node -1": func(t testing.TB) { kvtest.Start(t, kvtest.Nodes(1)).Partition(1, -1) },
	} {
		t.Run(want, func(t *testing.T) {
			inner := new(standIn)
			defer inner.end()
			defer func() {
				if got := fmt.Sprint(recover()); !strings.Contains(got, want) {
					t.Errorf("got %s", got)
				}
			}()
			mistake(inner)
		})
	}
}
