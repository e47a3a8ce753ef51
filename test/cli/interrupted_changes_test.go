package cli_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/kvd-db/kvd/internal/wire"
)

// Keys begin with one of these letters, and so do shards.
const letters = "abcdefghijklmnopqrstuvwxyz"

// The layout stays within these bounds, so that transactions cross shards.
const (
	minShards = 2
	maxShards = 6
)

type changeKind string

const (
	split changeKind = "split"
	merge changeKind = "merge"
	move  changeKind = "move"
)

var changeKinds = []changeKind{split, merge, move}

// change is a change of layout, as kvctl is asked for it.
type change struct {
	kind changeKind
	args []string
	// key is in the shard that changes, and afterwards in a shard that the change produced.
	key string
}

// showsIn reports whether a status has the change under way.
func (c change) showsIn(layout *wire.StatusReply) bool {
	shard := layout.Shards[shardIndex(layout, c.key)]
	if c.kind == move {
		return len(shard.Target) > 0
	}
	return shard.Phase != ""
}

// wasOvertaken reports whether a change was refused, as when the balancer has moved
// the replica first, or the status that it was drawn from was out of date.
func (r result) wasOvertaken() bool {
	return r.code == exitRefused || r.code == exitUsage && strings.Contains(r.stderr, "no shard")
}

func shardIndex(layout *wire.StatusReply, key string) int {
	return slices.IndexFunc(layout.Shards, func(shard wire.GroupStatus) bool { return shard.Range.Contains([]byte(key)) })
}

func anyShard(random *rand.Rand, layout *wire.StatusReply) int {
	return random.IntN(len(layout.Shards))
}

func pick[T any](random *rand.Rand, choices []T) T { return choices[random.IntN(len(choices))] }

// drawChange picks a kind of change that the shard at index i allows, and then a change of that kind.
func drawChange(random *rand.Rand, layout *wire.StatusReply, i int) change {
	kinds := [][]change{splitsOf(layout, i), mergesOf(layout, i), movesOf(layout, i)}
	possible := slices.DeleteFunc(kinds, func(changes []change) bool { return len(changes) == 0 })
	return pick(random, pick(random, possible))
}

func splitsOf(layout *wire.StatusReply, i int) (changes []change) {
	if len(layout.Shards) >= maxShards {
		return nil
	}
	keys := layout.Shards[i].Range
	for letter := range strings.SplitSeq(letters[1:], "") {
		if keys.Contains([]byte(letter)) && letter != string(keys.Start) {
			changes = append(changes, change{split, []string{"shard", "split", letter}, letter})
		}
	}
	return changes
}

func mergesOf(layout *wire.StatusReply, i int) (changes []change) {
	if len(layout.Shards) <= minShards {
		return nil
	}
	keys := layout.Shards[i].Range
	for _, boundary := range []string{string(keys.Start), string(keys.End)} {
		if boundary != "" {
			changes = append(changes, change{merge, []string{"shard", "merge", boundary}, boundary})
		}
	}
	return changes
}

func movesOf(layout *wire.StatusReply, i int) (changes []change) {
	shard := layout.Shards[i]
	for _, node := range layout.Nodes {
		if slices.Contains(shard.Replicas, node.ID) {
			continue
		}
		for _, from := range shard.Replicas {
			args := []string{"shard", "move", fmt.Sprint(shard.ID), "--from", fmt.Sprint(from), "--to", fmt.Sprint(node.ID)}
			changes = append(changes, change{move, args, string(shard.Range.Start)})
		}
	}
	return changes
}
