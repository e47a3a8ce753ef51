package raftlog

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/kvd-db/kvd/txn"
)

// command is a decoded command, which can print itself.
type command interface{ print(p *printer) }

// These commands share their content with others, or have no record as their content.
type (
	onePhaseCommit intent
	prepare        intent
	finish         ending
	refusal        ending
	discard        token
	done           []txnID
	ceiling        int64
	// topologyJSON is decoded further, into a topology.
	topologyJSON []byte
)

// commands makes the content of a command, from its group's role and its key.
var commands = map[role]map[string]func() any{
	shardRole: {
		"c": blank[onePhaseCommit],
		"p": blank[prepare],
		"f": blank[finish],
		"x": blank[fence],
		"r": blank[refusal],
		"s": blank[chunk],
		"d": blank[discard],
		"h": blank[reshape],
		"g": blank[collect],
	},
	coordinatorRole: {
		"d": blank[decision],
		"c": blank[callerDecision],
		"n": blank[done],
		"a": blank[advance],
	},
	catalogRole: {
		"c": blank[ceiling],
		"t": blank[topologyJSON],
	},
}

func blank[T any]() any { return new(T) }

func (c *onePhaseCommit) print(p *printer) {
	p.line("COMMIT %s ts=%d one-phase", c.ID, c.Timestamp)
	(*intent)(c).printWrites(p)
}

func (c *prepare) print(p *printer) {
	isPiece := txn.ID(c.ID).Birth() == 0
	p.line("PREPARE %s ts=%d coordinator-group=%d%s", c.ID, c.Timestamp, c.Coordinator, when(isPiece, " (a piece of a large commit)"))
	(*intent)(c).printWrites(p)
}

func (in *intent) printWrites(p *printer) {
	if in.Staged {
		p.detail("the writes staged under token=%s", in.Token)
	}
	printWrites(p, in.Writes)
}

func printWrites(p *printer, writes []write) {
	for _, w := range writes {
		switch w.Op {
		case opPut:
			p.detail("put %s %s", quote(w.Key), quoteValue(w.Value))
		case opDelete:
			p.detail("delete %s", quote(w.Key))
		case opDeleteRange:
			p.detail("delete %s", keyRange{w.Key, w.End})
		default:
			p.undecoded++
			p.detail("UNKNOWN operation %d on %s", w.Op, quote(w.Key))
		}
	}
}

func (c *finish) print(p *printer) {
	// In capitals, a known verdict would look like a coordinator's record.
	verdict := cmp.Or(strings.ToLower(verdicts[c.Outcome.Verdict]), p.name(verdicts, "verdict", c.Outcome.Verdict))
	p.line("FINISH %s %s%s", c.ID, verdict, c.Outcome.details(p))
}

func (c *fence) print(p *printer) {
	p.line("FENCE %s%s%s", c.ID, when(c.FollowsKeys, " follows-keys"), c.Outcome.details(p))
}

func (c *refusal) print(p *printer) { p.line("REFUSE %s%s", c.ID, c.Outcome.details(p)) }

func (c *chunk) print(p *printer) {
	p.line("STAGE token=%s chunk=%d", c.Token, c.Number)
	printWrites(p, c.Writes)
}

func (c *discard) print(p *printer) { p.line("DISCARD token=%s", token(*c)) }

func (c *reshape) print(p *printer) {
	step := p.name(steps, "step", c.Step)
	switch {
	case c.Child != 0:
		p.line("%s generation=%d at=%s child=%d nodes=%s", step, c.Generation, quote(c.Keys.Start), c.Child, nodesOf(c.Members))
	case len(c.Keys.Start) > 0:
		p.line("%s generation=%d keys=%s", step, c.Generation, c.Keys)
	default:
		p.line("%s generation=%d", step, c.Generation)
	}
	if h := c.Handoff; h != nil {
		p.detail("handoff horizon=%d floor=%d", h.Horizon, h.Outcomes.Floor)
		for _, id := range h.Outcomes.Fences {
			p.detail("fenced %s", id)
		}
		for _, in := range h.Prepared {
			p.detail("prepared %s ts=%d coordinator-group=%d", in.ID, in.Timestamp, in.Coordinator)
			in.printWrites(p)
		}
	}
}

func (c *collect) print(p *printer) { p.line("COLLECT horizon=%d %s", c.Horizon, c.Advance) }

func (c *decision) print(p *printer) {
	p.line("%s %s%s", p.name(verdicts, "verdict", c.Outcome.Verdict), c.ID, c.Outcome.details(p))
	for _, keys := range c.Writers {
		p.detail("writes in %s", keys)
	}
}

// A caller's commit takes effect only if the transaction awaits it, which the entry
// alone does not show. So the line is a request, and is not called COMMIT.
func (c *callerDecision) print(p *printer) {
	if c.Commit {
		p.line("DECIDE %s commit, asked by its caller", c.ID)
	} else {
		p.line("DECIDE %s abort, asked by its caller", c.ID)
	}
}

func (c *done) print(p *printer) {
	for _, id := range *c {
		p.line("DONE %s", id)
	}
}

func (c *advance) print(p *printer) { p.line("FLOOR %s", *c) }

func (c *ceiling) print(p *printer) { p.line("RESERVE timestamps up to %d", *c) }

// A topology is printed as its size, and the changes that it has under way.
func (t *topology) print(p *printer) {
	p.line("TOPOLOGY version=%d nodes=%d shards=%d", t.Version, len(t.Nodes), len(t.Shards))
	for _, node := range t.Nodes {
		if node.Joining {
			p.detail("node %d at %s is joining", node.ID, escape(node.Address))
		} else if node.State != "active" {
			p.detail("node %d at %s is %s", node.ID, escape(node.Address), escape(node.State))
		}
	}
	for _, s := range slices.Concat(t.Shards, t.Retired) {
		switch {
		case s.Change == nil:
		case s.Change.Child != 0:
			p.detail("shard %d is splitting at %s, to make shard %d", s.ID, quote(s.Change.Key), s.Change.Child)
		default:
			p.detail("shard %d is merging with the next: %s", s.ID, escape(s.Change.Phase))
		}
		s.printMove(p)
	}
	for _, g := range t.Coordinators {
		g.printMove(p)
	}
	t.Catalog.printMove(p)
}

func (g *group) printMove(p *printer) {
	if len(g.Target) > 0 {
		p.detail("group %d is moving from nodes %s to %s", g.ID, nodesOf(g.Members), nodesOf(g.Target))
	}
}

func (c *configuration) print(p *printer) {
	var members strings.Builder
	for _, server := range c.Servers {
		node, _, _ := strings.Cut(server.ID, ".")
		fmt.Fprintf(&members, " %s=%s", escape(node), p.name(suffrages, "suffrage", server.Suffrage))
	}
	p.line("MEMBERS%s", members.String())
}

// details spells the parts of an outcome that are set, other than its verdict.
func (o outcome) details(p *printer) (text string) {
	if o.Timestamp != 0 {
		text += fmt.Sprintf(" ts=%d", o.Timestamp)
	}
	if o.Cause != 0 {
		text += " cause=" + p.name(causes, "cause", o.Cause)
	}
	if len(o.Key) > 0 {
		text += " key=" + quote(o.Key)
	}
	if o.Reason != "" {
		text += " (" + escape(o.Reason) + ")"
	}
	return text
}

func (a advance) String() string {
	return fmt.Sprintf("now=%d oldest=%d keep=%s", a.Now, a.Oldest, time.Duration(a.Keep))
}

func (t token) String() string { return fmt.Sprintf("%d.%d", t.Lead, t.Serial) }

func (r keyRange) String() string {
	start, end := "start", "end"
	if len(r.Start) > 0 {
		start = quote(r.Start)
	}
	if len(r.End) > 0 {
		end = quote(r.End)
	}
	return "[" + start + ", " + end + ")"
}

func nodesOf(members []member) string {
	nodes := make([]string, len(members))
	for i, m := range members {
		nodes[i] = fmt.Sprint(m.Node)
	}
	return strings.Join(nodes, ",")
}

func when(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}

func escape(text string) string { return txn.Escape([]byte(text)) }

// quote spells a whole key in the notation that kvctl reads. It escapes quotation marks
// too, so that a key cannot seem to end early.
func quote(key []byte) string {
	return `"` + strings.ReplaceAll(txn.Escape(key), `"`, `\x22`) + `"`
}

// shownBytes is how much of a value is printed.
const shownBytes = 64

func quoteValue(value []byte) string {
	if len(value) <= shownBytes {
		return quote(value)
	}
	return fmt.Sprintf("%s... (%d bytes)", quote(value[:shownBytes]), len(value))
}
