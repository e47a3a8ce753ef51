package shard

// refund runs when the Lead has ended, and its locks with it.
func (l *leader) refund() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.locks.Refund()
}
