package localcluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/kvd-db/kvd/internal/client"
)

// Node is a kvd process that can be stopped and started again. Its fields take
// effect at the next Start. Its methods may run concurrently, except that two
// calls of Start must not overlap.
type Node struct {
	Binary  string
	Dir     string
	LogPath string
	// Address is where it listens.
	Address string
	// HTTP, if set, is where it serves HTTP. Otherwise it serves none.
	HTTP string
	// Advertise, if set, is where the other nodes reach it, such as a proxy.
	Advertise string
	// Join, if set, replaces the addresses of all the nodes as --join.
	Join []string
	// Args follow the usual flags, and so override them. Env is added to this
	// process's environment, from which KVD_ variables are dropped.
	Args, Env []string
	// Wrapper, if set, is a command that replaces itself with the node, such as nsenter.
	Wrapper []string

	cluster *Cluster
	latest  atomic.Pointer[process]
}

type process struct {
	cmd    *exec.Cmd
	exited chan struct{}
	err    error // of the exit; set before exited is closed
}

var errNeverStarted = errors.New("the node was never started")

// Start runs the node, and waits until it answers or exits.
func (n *Node) Start(ctx context.Context) error {
	if n.Running() {
		return fmt.Errorf("the node at %s is already running", n.Address)
	}
	p, err := n.spawn()
	if err != nil {
		return fmt.Errorf("starting the node at %s: %w", n.Address, err)
	}
	n.latest.Store(p)
	for {
		probe, err := client.Open(ctx, []string{n.Address}, client.Settings{Certs: n.cluster.AdminCerts, ConnectFor: time.Second})
		if err == nil {
			return probe.Close()
		}
		select {
		case <-p.exited:
			return fmt.Errorf("the node at %s ended (%v); its log:\n%s", n.Address, p.cmd.ProcessState, n.Log())
		case <-ctx.Done():
			return fmt.Errorf("waiting for the node at %s: %w", n.Address, ctx.Err())
		default:
		}
	}
}

// ServeArgs returns the arguments that Start gives to the binary.
func (n *Node) ServeArgs() []string {
	join := n.Join
	if join == nil {
		for _, member := range n.cluster.Nodes {
			join = append(join, cmp.Or(member.Advertise, member.Address))
		}
	}
	args := []string{"serve", "--data-dir", n.Dir, "--listen", n.Address, "--http", cmp.Or(n.HTTP, "off"), "--join", strings.Join(join, ",")}
	if n.Advertise != "" {
		args = append(args, "--advertise", n.Advertise)
	}
	return append(args, n.Args...)
}

func (n *Node) spawn() (*process, error) {
	log, err := os.OpenFile(n.LogPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer func() { _ = log.Close() }() // the child has its own copy
	words := slices.Concat(n.Wrapper, []string{n.Binary}, n.ServeArgs())
	// The process outlives the context of Start.
	p := &process{cmd: exec.CommandContext(context.Background(), words[0], words[1:]...), exited: make(chan struct{})}
	inherited := slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "KVD_") })
	p.cmd.Env = append(inherited, n.Env...)
	p.cmd.Stdout, p.cmd.Stderr = log, log
	p.cmd.SysProcAttr = childAttributes()
	started := make(chan error)
	go func() {
		// Linux kills the child when the thread that started it ends, so this
		// goroutine keeps its thread until the child has exited.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := p.cmd.Start()
		started <- err
		if err == nil {
			p.err = p.cmd.Wait()
			close(p.exited)
		}
	}()
	return p, <-started
}

// Running reports whether the node's process exists, even if it is paused.
func (n *Node) Running() bool {
	p := n.latest.Load()
	if p == nil {
		return false
	}
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// PID is the id of the node's latest process, or zero if there was none.
func (n *Node) PID() int {
	if p := n.latest.Load(); p != nil {
		return p.cmd.Process.Pid
	}
	return 0
}

// Signal sends a signal and does not wait: SIGSTOP pauses the node, and
// SIGCONT resumes it.
func (n *Node) Signal(signal os.Signal) error {
	if p := n.latest.Load(); p != nil {
		return p.cmd.Process.Signal(signal)
	}
	return errNeverStarted
}

// Kill sends SIGKILL, if the node is running, and waits until it is gone.
func (n *Node) Kill() {
	if p := n.latest.Load(); p != nil {
		_ = p.cmd.Process.Kill() // fails only if it has exited
		<-p.exited
	}
}

// Stop sends SIGTERM and waits. It fails unless the node exits with status 0.
func (n *Node) Stop(ctx context.Context) error {
	if err := n.Signal(syscall.SIGTERM); err != nil {
		return err
	}
	return n.Wait(ctx)
}

// Wait waits for the node to exit, and fails unless its status is 0.
func (n *Node) Wait(ctx context.Context) error {
	p := n.latest.Load()
	if p == nil {
		return errNeverStarted
	}
	select {
	case <-p.exited:
		return p.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Log returns what the node has printed in all its runs.
func (n *Node) Log() string {
	text, err := os.ReadFile(n.LogPath)
	if err != nil {
		return fmt.Sprintf("(no log: %v)", err)
	}
	return string(text)
}
