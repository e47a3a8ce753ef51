package main

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/kvd-db/kvd/internal/localcluster"
)

type processID int

// clockTick is the unit of the times in /proc, on every Linux port in use.
const clockTick = 10 * time.Millisecond

// stat returns the fields of a process's stat file, from its state on, or nil
// if the process has ended.
func stat(pid processID) []string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	return strings.Fields(string(text[bytes.LastIndexByte(text, ')')+1:]))
}

// family returns the processes and their children.
func family(roots []processID) []processID {
	all := slices.Clone(roots)
	entries, _ := os.ReadDir("/proc") // without it every figure is zero
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if fields := stat(processID(pid)); err == nil && len(fields) > 1 {
			if parent, _ := strconv.Atoi(fields[1]); slices.Contains(roots, processID(parent)) {
				all = append(all, processID(pid))
			}
		}
	}
	return all
}

// cpuTime is the user and system time of the processes and their ended children.
func cpuTime(pids []processID) (total time.Duration) {
	for _, pid := range pids {
		if fields := stat(pid); len(fields) >= 15 {
			for _, field := range fields[11:15] {
				ticks, _ := strconv.Atoi(field)
				total += time.Duration(ticks) * clockTick
			}
		}
	}
	return total
}

// ownCPUTime is what this process, which runs the clients, has used.
func ownCPUTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // fails only on bad arguments
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

type mebibytes float64

// memory reads a size from one of a process's files.
func memory(pid processID, file, field string) mebibytes {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file)) // none, if it has ended
	_, rest, found := strings.Cut(string(text), "\n"+field+":")
	if !found {
		return 0
	}
	kib, _ := strconv.ParseFloat(strings.Fields(rest)[0], 64)
	return mebibytes(kib / 1024)
}

// residentPerServer is the mean proportional set size, which counts pages that
// processes share once.
func residentPerServer(servers []processID) (total mebibytes) {
	for _, pid := range family(servers) {
		total += memory(pid, "smaps_rollup", "Pss")
	}
	return total / mebibytes(len(servers))
}

// peakResident is the most that any one of the processes has ever held.
func peakResident(servers []processID) (peak mebibytes) {
	for _, pid := range servers {
		peak = max(peak, memory(pid, "status", "VmHWM"))
	}
	return peak
}

// peers owns the processes and ports of a system other than kvd.
type peers struct {
	dir   string
	user  *syscall.Credential
	ports []*localcluster.Port
	cmds  []*exec.Cmd
}

func (p *peers) addresses(n int) (list []string, err error) {
	for range n {
		port, err := localcluster.ReservePort()
		if err != nil {
			return nil, err
		}
		p.ports, list = append(p.ports, port), append(list, port.Address())
	}
	return list, nil
}

func (p *peers) command(ctx context.Context, binary string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, binary, args...)
	cmd.Dir, cmd.SysProcAttr = p.dir, &syscall.SysProcAttr{Setpgid: true, Credential: p.user}
	return cmd
}

func (p *peers) run(ctx context.Context, binary string, args ...string) error {
	if output, err := p.command(ctx, binary, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", filepath.Base(binary), err, output)
	}
	return nil
}

func (p *peers) serve(binary string, args ...string) error {
	cmd := p.command(context.Background(), binary, args...)
	if err := cmd.Start(); err != nil {
		return err
	}
	p.cmds = append(p.cmds, cmd)
	return nil
}

func (p *peers) servers() (pids []processID) {
	for _, cmd := range p.cmds {
		pids = append(pids, processID(cmd.Process.Pid))
	}
	return pids
}

func (p *peers) stop(signal syscall.Signal) {
	for _, cmd := range p.cmds {
		_ = cmd.Process.Signal(signal) // fails only if it has exited
		_ = cmd.Wait()                 // reports the signal
	}
	for _, port := range p.ports {
		port.Release()
	}
}

// await repeats try until it succeeds, for up to half a minute.
func await(ctx context.Context, try func(context.Context) error) (err error) {
	for range 300 {
		limited, cancel := context.WithTimeout(ctx, 5*time.Second)
		err = try(limited)
		if cancel(); err == nil || ctx.Err() != nil {
			break
		}
		time.Sleep(100 * time.Millisecond)
	}
	return err
}
