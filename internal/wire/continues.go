package wire

// A request that continues an open transaction says so in its header. A node that
// is short of memory still takes it, since the requests that fill that memory may
// be waiting for the transaction's locks.

// Continues reports whether s is a later step of an open transaction.
func (s *Step) Continues() bool { return s != nil && s.Since == 0 }

// Continues reports whether the request's Step continues a transaction.
func (r *GetRequest) Continues() bool { return r.Source.Step.Continues() }

// Continues reports whether the request's Step continues a transaction.
func (r *ScanRequest) Continues() bool { return r.Source.Step.Continues() }

// Continues reports whether the request's Step continues a transaction.
func (r *CommitRequest) Continues() bool { return r.Step.Continues() }

// Continues is true, as the request may end a transaction.
func (*ResolveRequest) Continues() bool { return true }

// Continues is true, or leases could run out behind requests that wait for locks.
func (*KeepAliveRequest) Continues() bool { return true }
