package nemesis

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/kvd-db/kvd/txn"
)

// injection is a fault that is ready to begin.
type injection struct {
	detail      string
	begin, heal func() error
}

// toggle makes an injection of a setting whose zero value is health.
func toggle[T any](detail string, set func(T) error, faulty T) injection {
	var healthy T
	return injection{detail, func() error { return set(faulty) }, func() error { return set(healthy) }}
}

func prepare(ctx context.Context, t Fleet, f fault) (injection, error) {
	f.nodes = slices.DeleteFunc(slices.Clone(f.nodes), func(n txn.NodeID) bool { return !t.InService(n) })
	switch f.kind {
	case KillOne:
		return takeDown(ctx, t, f.nodes[:1], t.Kill), nil
	case KillMajority:
		return takeDown(ctx, t, f.nodes[:txn.Majority(len(f.nodes))], t.Kill), nil
	case KillAll:
		return takeDown(ctx, t, f.nodes, t.Kill), nil
	case Restart:
		return takeDown(ctx, t, f.nodes[:1], func(n txn.NodeID) error { return t.Stop(ctx, n) }), nil
	case Pause:
		return toggle(names(f.nodes[:1]), func(paused bool) error { return t.SetPaused(f.nodes[0], paused) }, true), nil
	case Clock:
		return jump(t, f), nil
	case Delay:
		delay := time.Duration(5+400*f.strength*f.strength) * time.Millisecond
		return toggle(fmt.Sprint("up to ", delay), func(d time.Duration) error { t.SetDelay(d); return nil }, delay), nil
	case Halves, IsolateLeader, Bridge, OneWay:
		if f.kind == IsolateLeader {
			f.nodes = leaderFirst(ctx, t, f)
		}
		p, detail := partition(f)
		return toggle(detail, func(p Partition) error { return t.SetPartition(ctx, p) }, p), nil
	default:
		return simulate(ctx, t, f)
	}
}

func simulate(ctx context.Context, t Fleet, f fault) (injection, error) {
	s := t.Simulator()
	switch simulated := s != nil; {
	case simulated && f.kind == Noise:
		chance := 0.02 + 0.2*f.strength
		detail := fmt.Sprintf("%.0f%% of messages", 100*chance)
		return toggle(detail, func(c float64) error { s.SetNoise(c); return nil }, chance), nil
	case simulated && f.kind == NoQuorum:
		return toggle("the coordinators", func(lost bool) error { s.SetQuorumLost(lost); return nil }, true), nil
	case simulated && f.kind == Strand:
		victim := leaderFirst(ctx, t, f)[:1]
		begin := func() error { s.Strand(victim[0]); return nil }
		return injection{names(victim), begin, func() error { return t.SetPartition(ctx, Partition{}) }}, nil
	default:
		return injection{}, fmt.Errorf("this cluster has no fault %q", f.kind)
	}
}

func takeDown(ctx context.Context, t Fleet, victims []txn.NodeID, end func(txn.NodeID) error) injection {
	start := func(n txn.NodeID) error { return t.Start(ctx, n) }
	return injection{names(victims), func() error { return each(victims, end) }, func() error { return each(victims, start) }}
}

// jump moves only one clock, since two nodes could be a majority of the catalog.
func jump(t Fleet, f fault) injection {
	hours := 1 + int(f.strength*12)
	if f.coin {
		hours = -hours
	}
	detail := fmt.Sprintf("%s by %+d h", names(f.nodes[:1]), hours)
	return toggle(detail, func(d time.Duration) error { return t.SetClock(f.nodes[0], d) }, time.Duration(hours)*time.Hour)
}

// leaderFirst moves the leader of some group to the front, if there is one.
func leaderFirst(ctx context.Context, t Fleet, f fault) []txn.NodeID {
	nodes := slices.Clone(f.nodes)
	if leaders := t.Leaders(ctx); len(leaders) > 0 {
		i := max(0, slices.Index(nodes, leaders[int(f.strength*float64(len(leaders)))]))
		nodes[0], nodes[i] = nodes[i], nodes[0]
	}
	return nodes
}

func partition(f fault) (Partition, string) {
	half := len(f.nodes) / 2
	left, right := f.nodes[:half], f.nodes[half:]
	verb := "cut from"
	switch f.kind {
	case IsolateLeader:
		left, right = f.nodes[:1], f.nodes[1:]
	case Bridge:
		right = right[1:] // the node left out reaches both sides
	case OneWay:
		verb = "cannot send to"
		if f.strength < 0.5 {
			left, right = right, left
		}
	default:
	}
	p := Partition{Reset: f.coin}
	for _, a := range left {
		for _, b := range right {
			p.Links = append(p.Links, Link{a, b})
			if f.kind != OneWay {
				p.Links = append(p.Links, Link{b, a})
			}
		}
	}
	manner := "silently"
	if p.Reset {
		manner = "with resets"
	}
	return p, fmt.Sprintf("%s %s %s, %s", names(left), verb, names(right), manner)
}

func names(nodes []txn.NodeID) (text string) {
	for _, n := range slices.Sorted(slices.Values(nodes)) {
		text += fmt.Sprintf("+node%d", n)
	}
	return strings.TrimPrefix(text, "+")
}

// each acts on all the nodes at once.
func each(nodes []txn.NodeID, act func(txn.NodeID) error) error {
	errs := make([]error, len(nodes))
	var acting sync.WaitGroup
	for i, n := range nodes {
		acting.Go(func() { errs[i] = act(n) })
	}
	acting.Wait()
	return errors.Join(errs...)
}
