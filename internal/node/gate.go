package node

import "sync"

// gate counts the requests being served, so that the engines outlive them.
type gate struct {
	mu      sync.RWMutex
	closed  bool
	serving sync.WaitGroup
}

func (g *gate) enter() bool {
	g.mu.RLock()
	defer g.mu.RUnlock()
	if !g.closed {
		g.serving.Add(1)
	}
	return !g.closed
}

func (g *gate) leave() { g.serving.Done() }

func (g *gate) close() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.closed = true
}

func (g *gate) wait() { g.serving.Wait() }
