package sim

import (
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const diskBytes = 1 << 40

// Stall(true) makes the node's syncs wait until Stall(false), or until the node
// goes down. It does not work in virtual time.
func (n *Node) Stall(stalled bool) {
	n.change(func(p *process) {
		if stalled {
			p.stalled.shut()
		} else {
			p.stalled.open()
		}
	})
}

// Fill makes the disk report that it has no space, or plenty again. Writes
// still succeed, as they do in the reserve that a node keeps free.
func (n *Node) Fill(full bool) { n.full.Store(full) }

// DiskFailure makes writing fail with Err, in the files whose paths contain
// Path. A write that fails stores half of its bytes.
type DiskFailure struct {
	Path string
	Err  error
	// OnlySyncs lets writes through, and fails their syncs.
	OnlySyncs bool
}

// FailDisk sets how the disk fails, across restarts. Nil mends it.
func (n *Node) FailDisk(failure *DiskFailure) { n.failure.Store(failure) }

// disk is a process's view of its node's files.
type disk struct {
	vfs.FS
	process *process
}

func (d disk) Unwrap() vfs.FS { return d.FS }

func (d disk) GetDiskUsage(string) (vfs.DiskUsage, error) {
	if d.process.host.full.Load() {
		return vfs.DiskUsage{TotalBytes: diskBytes, UsedBytes: diskBytes}, nil
	}
	return vfs.DiskUsage{TotalBytes: diskBytes, AvailBytes: diskBytes}, nil
}

func (d disk) wrap(name string, f vfs.File, err error) (vfs.File, error) {
	if err != nil {
		return nil, err
	}
	return file{f, d.process, name}, nil
}

func (d disk) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	f, err := d.FS.Create(name, category)
	return d.wrap(name, f, err)
}

func (d disk) OpenReadWrite(name string, category vfs.DiskWriteCategory, options ...vfs.OpenOption) (vfs.File, error) {
	f, err := d.FS.OpenReadWrite(name, category, options...)
	return d.wrap(name, f, err)
}

func (d disk) ReuseForWrite(from, to string, category vfs.DiskWriteCategory) (vfs.File, error) {
	f, err := d.FS.ReuseForWrite(from, to, category)
	return d.wrap(to, f, err)
}

type file struct {
	vfs.File
	process *process
	name    string
}

func (f file) failure(sync bool) error {
	d := f.process.host.failure.Load()
	if d == nil || !strings.Contains(f.name, d.Path) {
		return nil
	}
	if d.OnlySyncs && !sync {
		return nil
	}
	return d.Err
}

func (f file) Write(p []byte) (int, error) {
	if err := f.failure(false); err != nil {
		n, _ := f.File.Write(p[:len(p)/2])
		return n, err
	}
	return f.File.Write(p)
}

func (f file) Sync() error {
	f.process.stalled.pass(f.process.ctx)
	if err := f.failure(true); err != nil {
		return err
	}
	return f.File.Sync()
}

func (f file) SyncData() error {
	f.process.stalled.pass(f.process.ctx)
	if err := f.failure(true); err != nil {
		return err
	}
	return f.File.SyncData()
}
