package memory

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/txn"
)

const mib = 1 << 20

func TestWaitersEnterInOrderForAsLongAsTheQueueMoves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pool := NewRequestPool(8 * mib)
		var calls sync.WaitGroup
		var order []int
		for i := range 50 {
			calls.Go(func() {
				share, err := pool.Reserve(t.Context(), 4*mib)
				if err != nil {
					t.Error(err)
					return
				}
				order = append(order, i)
				time.Sleep(requestTimeout / 2)
				share.Release()
			})
			synctest.Wait()
		}
		if share := pool.TryReserve(Medium); share == nil {
			t.Error("a medium request had to wait behind large ones")
		} else {
			share.Release()
		}
		calls.Wait()
		if len(order) != 50 || !slices.IsSorted(order) || pool.Used() != 0 {
			t.Errorf("they entered as %v, and left %d bytes", order, pool.Used())
		}
	})
}

func TestWaitersFailWhenNothingMoves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pool := NewRequestPool(8 * mib)
		defer pool.TryReserve(7 * mib).Release()
		start := time.Now()
		errs := make(chan error)
		for range maxWaitingRequests + 1 {
			go func() {
				_, err := pool.Reserve(t.Context(), mib)
				errs <- err
			}()
		}
		for i := range maxWaitingRequests + 1 {
			want := requestTimeout
			if i == 0 {
				want = 0 // the one that found the queue full
			}
			if err := <-errs; !errors.Is(err, txn.NotSent) || time.Since(start) != want {
				t.Fatalf("waiter %d got %v after %v", i, err, time.Since(start))
			}
		}
	})
}

func TestCallsThatGrowNeitherDeadlockNorPassTheBound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const parts, limit = 4, 8 * mib
		pool := NewReplyPool(limit)
		var calls sync.WaitGroup
		for range 50 {
			calls.Go(func() {
				ctx, share := pool.ForReply(t.Context())
				defer share.Release()
				var legs sync.WaitGroup
				for part := range parts {
					legs.Go(func() {
						time.Sleep(time.Duration(part/2) * time.Millisecond)
						if err := Count(ctx, mib); err != nil || pool.Used() > limit+parts*mib {
							t.Errorf("got %v, with %d bytes in use", err, pool.Used())
						}
					})
				}
				legs.Wait()
				time.Sleep(time.Millisecond)
			})
		}
		calls.Wait()
		if pool.Used() != 0 {
			t.Errorf("%d bytes are left", pool.Used())
		}
	})
}

func TestAResultWithoutRoomIsDroppedAndReadAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pool, readers := NewReplyPool(8*mib), NewReaders()
		var reads, running atomic.Int64
		read := func(ctx context.Context, size int) error {
			_, err := Read(ctx, readers, func() (int, error) {
				reads.Add(1)
				if running.Add(1) > int64(cap(readers)) {
					t.Error("too many reads run at once")
				}
				time.Sleep(time.Millisecond)
				running.Add(-1)
				return size, nil
			}, func(size int) int { return size })
			return err
		}
		hog := pool.TryReserve(8 * mib)
		var calls sync.WaitGroup
		for i := range 100 {
			calls.Go(func() {
				ctx, share := pool.ForReply(t.Context())
				defer share.Release()
				if err := read(ctx, []int{SmallReply, 4 * mib}[i%2]); err != nil {
					t.Error(err)
				}
			})
		}
		time.Sleep(time.Second)
		hog.Release()
		calls.Wait()
		if reads.Load() != 150 || pool.Used() != 0 {
			t.Errorf("50 small and 50 large values took %d reads, and left %d bytes", reads.Load(), pool.Used())
		}
	})
}

func TestAPartThatOutlivesItsCallCountsNothing(t *testing.T) {
	pool := NewReplyPool(mib)
	ctx, share := pool.ForReply(t.Context())
	share.Release()
	if err := Count(ctx, mib); err != nil || pool.Used() != 0 {
		t.Errorf("got %v, and %d bytes are in use", err, pool.Used())
	}
}
