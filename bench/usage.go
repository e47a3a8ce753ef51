package main

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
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

// withChildren returns the processes and their children.
func withChildren(roots []processID) []processID {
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

func (m mebibytes) String() string { return figure(float64(m)) }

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
	for _, pid := range withChildren(servers) {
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

// diskUse is the size of the files under dir.
func diskUse(dir string) (total mebibytes) {
	_ = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil { // files come and go during the walk
			if info, err := entry.Info(); err == nil {
				total += mebibytes(info.Size()) / (1 << 20)
			}
		}
		return nil
	})
	return total
}
