package memory

import "context"

// Readers bounds the reads of an engine that run at once. Each may load a value
// of the largest size before anything can count it.
type Readers chan struct{}

// NewReaders returns the Readers of one node.
func NewReaders() Readers { return make(Readers, 16) }

type replyKey struct{}

// replyContext holds its share, so that a call pays for one allocation.
type replyContext struct {
	context.Context
	share Share
}

func (c *replyContext) Value(key any) any {
	if key == (replyKey{}) {
		return &c.share
	}
	return c.Context.Value(key)
}

// ForReply returns the context of a call whose reply counts against p, and the share
// to release once the reply is written. With a nil pool it counts nothing.
func (p *Pool) ForReply(ctx context.Context) (context.Context, *Share) {
	if p == nil {
		return ctx, nil
	}
	c := &replyContext{Context: ctx, share: Share{pool: p}}
	return c, &c.share
}

// ReplyShare returns the share that ForReply put in ctx, or nil.
func ReplyShare(ctx context.Context) *Share {
	share, _ := ctx.Value(replyKey{}).(*Share)
	return share
}

// Count waits until the reply of ctx's call may carry that many more bytes. It
// is for data that is in memory anyway, and is about to be copied.
func Count(ctx context.Context, bytes int) error {
	if bytes <= SmallReply {
		return nil
	}
	if share := ReplyShare(ctx); share != nil {
		return share.Grow(ctx, bytes)
	}
	return nil
}

// Read runs read, and counts its result towards the reply of ctx's call. The
// size is known only afterwards, so if there is no room it drops the result,
// waits, and runs read again. read must not wait for other calls.
func Read[T any](ctx context.Context, readers Readers, read func() (T, error), size func(T) int) (T, error) {
	counted := 0
	for {
		readers <- struct{}{}
		result, err := read()
		bytes := size(result)
		var share *Share
		if err == nil && bytes > max(counted, SmallReply) {
			share = ReplyShare(ctx)
		}
		fits := share == nil || share.TryGrow(bytes-counted)
		<-readers
		if fits {
			return result, err
		}
		if err := share.Grow(ctx, bytes-counted); err != nil {
			var none T
			return none, err
		}
		counted = bytes
	}
}
