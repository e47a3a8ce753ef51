package tasks

import "context"

// Mutex is a lock that may be held across I/O. Unlike a sync.Mutex, a wait for it
// can be cancelled, and does not keep the virtual time of a test from advancing.
// It is made by NewMutex.
type Mutex struct{ held chan struct{} }

// NewMutex returns an unlocked mutex.
func NewMutex() Mutex { return Mutex{held: make(chan struct{}, 1)} }

// Lock waits for the mutex for as long as it takes.
func (m Mutex) Lock() { m.held <- struct{}{} }

// LockContext waits for the mutex until ctx ends, and then returns the context's error.
func (m Mutex) LockContext(ctx context.Context) error {
	select {
	case m.held <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// TryLock takes the mutex if it is free, and reports whether it did.
func (m Mutex) TryLock() bool {
	select {
	case m.held <- struct{}{}:
		return true
	default:
		return false
	}
}

// Locked reports whether the mutex is held at this moment.
func (m Mutex) Locked() bool { return len(m.held) > 0 }

// Unlock frees the mutex. Any goroutine may call it.
func (m Mutex) Unlock() {
	select {
	case <-m.held:
	default:
		panic("tasks: unlock of an unlocked mutex")
	}
}
