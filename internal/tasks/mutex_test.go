package tasks

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestAMutexHasOneHolderAndAWaitForItCanBeCancelled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, start := NewMutex(), time.Now()
		m.Lock()
		time.AfterFunc(time.Minute, m.Unlock)
		if m.TryLock() || !m.Locked() {
			t.Fatal("a held mutex is free")
		}

		short, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := m.LockContext(short); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("a wait that ran out of time returned %v", err)
		}
		if err := m.LockContext(t.Context()); err != nil || time.Since(start) != time.Minute {
			t.Fatalf("a wait for the holder returned %v after %v", err, time.Since(start))
		}

		m.Unlock()
		if m.Locked() || !m.TryLock() {
			t.Fatal("an unlocked mutex is held")
		}
	})
}

func TestUnlockingAFreeMutexPanics(t *testing.T) {
	defer func() {
		if recover() == nil {
			t.Error("Unlock returned")
		}
	}()
	NewMutex().Unlock()
}
