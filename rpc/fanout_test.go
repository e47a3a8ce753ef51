package rpc

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

// obey does what its request's Reason says, and answers with the request's Key.
var obey = NewMethod[txn.Outcome, txn.Outcome](200)

// pair is two nodes. Node 1 calls, and leads group 1; node 2 leads group 2.
type pair struct {
	nodes              map[string]*Peers
	fanout             *Fanout[txn.Outcome, txn.Outcome]
	bundled, unbatched atomic.Int64 // requests that were served
	loseBundles        atomic.Bool
}

func newPair(t *testing.T) *pair {
	p, group := &pair{nodes: make(map[string]*Peers)}, tasks.New()
	t.Cleanup(group.Close)
	addresses := map[txn.NodeID]string{1: "a", 2: "b"}
	for id, address := range addresses {
		p.nodes[address] = NewPeers(7, id, addresses, p)
		mux := &p.nodes[address].Mux
		obey.Handle(mux, func(ctx context.Context, _ Header, q *txn.Outcome) (*txn.Outcome, error) {
			p.unbatched.Add(1)
			return carryOut(ctx, q)
		})
		obey.HandleBundles(mux, func(ctx context.Context, _ Header, q *txn.Outcome) Later[txn.Outcome] {
			return func() (*txn.Outcome, error) {
				p.bundled.Add(1)
				if q.Reason == "decline" || q.Reason == "queue" {
					return nil, ErrDeclined
				}
				return carryOut(ctx, q)
			}
		})
	}
	router := NewRouter(p.nodes["a"])
	router.List(map[txn.GroupID]Route{1: {"one", []txn.NodeID{1}}, 2: {"two", []txn.NodeID{2}}})
	p.fanout = NewFanout(obey, router, group)
	if _, err := p.round(t.Context(), "", ""); err != nil || p.unbatched.Swap(0) != 2 {
		t.Fatalf("the requests that find the leaders gave %v", err)
	}
	return p
}

func carryOut(ctx context.Context, q *txn.Outcome) (*txn.Outcome, error) {
	switch q.Reason {
	case "fail":
		return nil, txn.Aborted
	case "queue", "hang":
		<-ctx.Done()
		return nil, txn.NoReply
	case "dawdle":
		time.Sleep(stragglerTime / 2)
	case "swell":
		return &txn.Outcome{Key: q.Key, Reason: strings.Repeat("x", bundleReplyBytes)}, nil
	}
	return &txn.Outcome{Key: q.Key}, nil
}

func (p *pair) Call(ctx context.Context, address string, req Request) ([]byte, error) {
	if req.Bundle && p.loseBundles.Load() {
		return nil, txn.NoReply
	}
	return p.nodes[address].Call(ctx, req)
}

// round gives groups 1 and 2 an order each, and returns how each ended.
func (p *pair) round(ctx context.Context, orders ...string) (ends []string, err error) {
	legs := make([]Leg[txn.Outcome], len(orders))
	for i, order := range orders {
		legs[i] = Leg[txn.Outcome]{Group: txn.GroupID(i + 1), Request: &txn.Outcome{Reason: order, Key: fmt.Appendf(nil, "%p", &legs[i])}}
	}
	ends = make([]string, len(legs))
	return ends, p.fanout.Each(ctx, legs, func(i int, reply *txn.Outcome, err error) {
		switch {
		case err != nil:
			ends[i] += txn.CodeOf(err).Error()
		case slices.Equal(reply.Key, legs[i].Request.Key):
			ends[i] += "ok"
		default:
			ends[i] += "the reply to another request"
		}
	})
}

func TestHowARoundEnds(t *testing.T) {
	aborted, silent := txn.Aborted.Error(), txn.NoReply.Error()
	for _, c := range []struct {
		orders, ends []string
		failure      string
		unbatched    int64 // or -1, where it depends on which leg is quicker
		takes        time.Duration
	}{
		{[]string{"", ""}, []string{"ok", "ok"}, "", 0, 0},
		{[]string{"decline", "decline"}, []string{"ok", "ok"}, "", 2, 0},
		{[]string{"", strings.Repeat("x", maxBundledBytes)}, []string{"ok", "ok"}, "", 1, 0},
		{[]string{"queue", "fail"}, []string{silent, aborted}, aborted, -1, 0},
		{[]string{"fail", "dawdle"}, []string{aborted, "ok"}, aborted, 0, stragglerTime / 2},
		{[]string{"fail", "hang"}, []string{aborted, silent}, aborted, 0, stragglerTime},
		{[]string{"", "queue"}, []string{"ok", silent}, silent, 1, time.Minute},
		{[]string{"hang", ""}, []string{silent, "ok"}, silent, 0, time.Minute + stragglerTime},
	} {
		t.Run(fmt.Sprintf("%.8s", c.orders), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p, start, failure := newPair(t), time.Now(), ""
				ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
				defer cancel()
				ends, err := p.round(ctx, c.orders...)
				if err != nil {
					failure = txn.CodeOf(err).Error()
				}
				if !slices.Equal(ends, c.ends) || failure != c.failure || time.Since(start) != c.takes {
					t.Errorf("ended as %q and %q after %v, want %q and %q after %v", ends, failure, time.Since(start), c.ends, c.failure, c.takes)
				}
				if c.unbatched >= 0 && p.unbatched.Load() != c.unbatched {
					t.Errorf("%d requests were sent unbatched, want %d", p.unbatched.Load(), c.unbatched)
				}
			})
		})
	}
}

func TestConcurrentRoundsEachGetTheirOwnAnswers(t *testing.T) {
	for _, lose := range []bool{false, true} {
		p := newPair(t)
		p.loseBundles.Store(lose)
		var rounds sync.WaitGroup
		for i := range 4 * maxBundle {
			rounds.Go(func() {
				if ends, err := p.round(t.Context(), "", []string{"", "decline"}[i%2]); err != nil || !slices.Equal(ends, []string{"ok", "ok"}) {
					t.Errorf("a round ended as %q, %v", ends, err)
				}
			})
		}
		want := int64(2 * maxBundle)
		if lose {
			want *= 2
		}
		rounds.Wait()
		if p.unbatched.Load() != want {
			t.Errorf("%d requests were sent unbatched, want %d", p.unbatched.Load(), want)
		}
	}
}

func TestABundleIsBounded(t *testing.T) {
	p := newPair(t)
	swell := &txn.Outcome{Reason: "swell"}
	answers, err := obey.callBundle(t.Context(), p.fanout.router.To(2), []*txn.Outcome{{Reason: "fail"}, swell, swell})
	if err != nil || p.bundled.Load() != 2 || answers[1].err != nil {
		t.Fatalf("%d requests were served, with %v", p.bundled.Load(), err)
	}
	expectCode(t, answers[0].err, txn.Aborted)
	expectCode(t, answers[2].err, txn.NotSent)

	one := codec.Encode(&txn.Outcome{})
	for _, req := range []Request{
		{Header: Header{Method: obey.ID, Bundle: true}, Body: slices.Repeat(one, maxBundle+1)},
		{Header: Header{Method: obey.ID, Bundle: true}, Body: slices.Concat(one, one[:1])},
		{Header: Header{Method: Probe.ID, Bundle: true}, Body: codec.Encode(&Empty{})},
	} {
		_, err := p.nodes["b"].Mux.Call(t.Context(), req)
		expectCode(t, err, txn.Invalid)
	}
}

func FuzzBundles(f *testing.F) {
	f.Add(codec.Encode(&txn.Outcome{}))
	f.Add(obey.encodeAnswers([]answer[txn.Outcome]{{reply: &txn.Outcome{}}, {err: ErrDeclined}}))
	f.Fuzz(func(t *testing.T, body []byte) {
		if requests, err := obey.decodeBundle(body); err == nil && len(requests) > maxBundle {
			t.Errorf("a bundle has %d requests", len(requests))
		}
		answers, err := obey.decodeAnswers(body, 2)
		if err == nil && slices.ContainsFunc(answers, func(a answer[txn.Outcome]) bool { return (a.reply == nil) == (a.err == nil) }) {
			t.Errorf("not every answer is either a reply or an error: %+v", answers)
		}
	})
}
