package sim

import (
	"context"
	"sync/atomic"
)

// barrier holds goroutines up while it is shut. The zero value is open.
type barrier struct {
	opened atomic.Pointer[chan struct{}]
}

func (b *barrier) shut() (wasOpen bool) {
	opened := make(chan struct{})
	return b.opened.CompareAndSwap(nil, &opened)
}

func (b *barrier) open() {
	if opened := b.opened.Swap(nil); opened != nil {
		close(*opened)
	}
}

func (b *barrier) isShut() bool { return b.opened.Load() != nil }

// pass returns when the barrier is open, or ctx has ended.
func (b *barrier) pass(ctx context.Context) {
	if opened := b.opened.Load(); opened != nil {
		select {
		case <-*opened:
		case <-ctx.Done():
		}
	}
}
