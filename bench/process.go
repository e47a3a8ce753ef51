package main

import (
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/kvd-db/kvd/internal/localcluster"
)

// externalServers owns the processes and ports of a system other than kvd.
type externalServers struct {
	dir   string
	user  *syscall.Credential
	ports []*localcluster.Port
	cmds  []*exec.Cmd
}

func (p *externalServers) addresses(n int) (list []string, err error) {
	for range n {
		port, err := localcluster.ReservePort()
		if err != nil {
			return nil, err
		}
		p.ports = append(p.ports, port)
		list = append(list, port.Address())
	}
	return list, nil
}

func (p *externalServers) command(ctx context.Context, binary string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, binary, args...)
	cmd.Dir = p.dir
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Credential: p.user}
	return cmd
}

func (p *externalServers) run(ctx context.Context, binary string, args ...string) error {
	if output, err := p.command(ctx, binary, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", filepath.Base(binary), err, output)
	}
	return nil
}

func (p *externalServers) serve(binary string, args ...string) error {
	cmd := p.command(context.Background(), binary, args...)
	if err := cmd.Start(); err != nil {
		return err
	}
	p.cmds = append(p.cmds, cmd)
	return nil
}

func (p *externalServers) servers() (pids []processID) {
	for _, cmd := range p.cmds {
		pids = append(pids, processID(cmd.Process.Pid))
	}
	return pids
}

func (p *externalServers) stop(signal syscall.Signal) {
	for _, cmd := range p.cmds {
		_ = cmd.Process.Signal(signal) // fails only if it has exited
		_ = cmd.Wait()                 // reports the signal
	}
	for _, port := range p.ports {
		port.Release()
	}
}

// await repeats try until it succeeds, up to 300 times. That is half a minute if
// each try fails at once.
func await(ctx context.Context, try func(context.Context) error) (err error) {
	for range 300 {
		limited, cancel := context.WithTimeout(ctx, 5*time.Second)
		err = try(limited)
		cancel()
		if err == nil || ctx.Err() != nil {
			break
		}
		time.Sleep(100 * time.Millisecond)
	}
	return err
}
