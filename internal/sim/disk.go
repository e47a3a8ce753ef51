package sim

import "github.com/cockroachdb/pebble/v2/vfs"

const diskBytes = 1 << 40

// Stall makes the node's syncs wait, until it is called with false or the node
// goes down. It needs real time.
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

func (d disk) wrap(f vfs.File, err error) (vfs.File, error) {
	if err != nil {
		return nil, err
	}
	return file{f, d.process}, nil
}

func (d disk) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return d.wrap(d.FS.Create(name, category))
}

func (d disk) OpenReadWrite(name string, category vfs.DiskWriteCategory, options ...vfs.OpenOption) (vfs.File, error) {
	return d.wrap(d.FS.OpenReadWrite(name, category, options...))
}

func (d disk) ReuseForWrite(from, to string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return d.wrap(d.FS.ReuseForWrite(from, to, category))
}

type file struct {
	vfs.File
	process *process
}

func (f file) Sync() error {
	f.process.stalled.pass(f.process.ctx)
	return f.File.Sync()
}

func (f file) SyncData() error {
	f.process.stalled.pass(f.process.ctx)
	return f.File.SyncData()
}
