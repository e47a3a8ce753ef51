package ctl

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// Transactions lists the unfinished transactions. It needs no majority.
func (s *Session) Transactions(ctx context.Context) (*wire.TransactionsReply, error) {
	return run(ctx, s, func(ctx context.Context) (*wire.TransactionsReply, error) { return s.client.Transactions(ctx) })
}

// Prepared lists every transaction that awaits its caller. It fails rather than
// return a partial list.
func (s *Session) Prepared(ctx context.Context) ([]wire.PreparedTxn, error) {
	return run(ctx, s, func(ctx context.Context) ([]wire.PreparedTxn, error) { return s.client.Prepared(ctx) })
}

// PreparedList prints a line for each prepared transaction.
func (p *Printer) PreparedList(list []wire.PreparedTxn) error {
	for _, t := range list {
		id := t.ID.String()
		if err := p.transaction(transactionJSON{Outcome: "prepared", Timestamp: t.Timestamp, ID: id}, id+"\n"); err != nil {
			return err
		}
	}
	return nil
}

// Transactions prints a row for each transaction, and below it its locks.
func (p *Printer) Transactions(list *wire.TransactionsReply) error {
	if p.format == JSON {
		return printJSON(p, txnsAsJSON(list))
	}
	const row = "%-48s  %-10s  %-10s  %-8s  %-8s  %-4s  %s\n"
	if len(list.Transactions) == 0 {
		p.printf("no transactions\n")
	} else {
		p.printf(row, "ID", "STATE", "MODE", "AGE", "IDLE", "NODE", "WRITES")
	}
	for _, t := range list.Transactions {
		idle, node, writes := "-", "-", "-"
		if t.Node != 0 {
			idle = shortDuration(t.Idle)
			node = fmt.Sprint(t.Node)
			writes = fmt.Sprintf("%d (%d B)", t.Writes, t.WriteBytes)
		}
		p.printf(row, t.ID, t.State, t.Mode(), shortDuration(t.Age), idle, node, writes)
		for _, h := range t.Holdings {
			p.shardLocks(h)
		}
		if t.State == wire.TxnBlocked {
			p.printf("  its coordinator is out of reach, and no other shard knows the decision\n")
		}
	}
	p.gaps(list)
	return nil
}

func shortDuration(d time.Duration) string {
	switch {
	case d >= time.Hour:
		return strings.TrimSuffix(d.Round(time.Minute).String(), "0s")
	case d >= time.Minute:
		return d.Round(time.Second).String()
	}
	return fmt.Sprintf("%.1fs", d.Seconds())
}

func (p *Printer) shardLocks(h wire.Holding) {
	name := txn.Escape([]byte(h.Name))
	var locks []string
	for _, l := range h.Sample {
		locks = append(locks, describeLock(l))
	}
	if more := h.Locks - len(h.Sample); more > 0 {
		locks = append(locks, fmt.Sprintf("and %d more", more))
	}
	if len(locks) > 0 {
		p.printf("  %s: holds %s\n", name, strings.Join(locks, ", "))
	}
	if h.Wants != nil {
		p.printf("  %s: waits for %s, blocked by %s\n", name, describeLock(*h.Wants), strings.Join(idTexts(h.Blockers), ", "))
	}
}

func describeLock(l wire.ListedLock) string {
	mode := "shared "
	if l.Exclusive {
		mode = "exclusive "
	}
	if len(l.Key) > 0 {
		return mode + txn.Quote(l.Key)
	}
	text := fmt.Sprintf("%s[%s, %s)", mode, bound(l.Range.Start, "start"), bound(l.Range.End, "end"))
	if l.Truncated {
		text += "..."
	}
	return text
}

// gaps prints a line for each reason why the list may be incomplete.
func (p *Printer) gaps(list *wire.TransactionsReply) {
	if list.Truncated {
		p.printf("incomplete: there is more than fits; the stuck transactions and then the oldest are shown\n")
	}
	for _, node := range list.Silent {
		p.printf("incomplete: node %d did not answer\n", node)
	}
	if len(list.Leaderless) > 0 {
		p.printf("incomplete: only what is on disk is known, for want of a leader, of %s\n", txn.Escape([]byte(strings.Join(list.Leaderless, ", "))))
	}
}

func idTexts(ids []txn.ID) []string {
	texts := make([]string, len(ids))
	for i, id := range ids {
		texts[i] = id.String()
	}
	return texts
}

type txnsJSON struct {
	Transactions []txnJSON    `json:"transactions"`
	Truncated    bool         `json:"truncated"`
	Silent       []txn.NodeID `json:"silent_node_ids"`
	Leaderless   []string     `json:"leaderless_group_names"`
}

type txnJSON struct {
	ID         string           `json:"id"`
	State      string           `json:"state"`
	Mode       string           `json:"mode"`
	Age        float64          `json:"age_ms"`
	Idle       float64          `json:"idle_ms"`
	Node       txn.NodeID       `json:"node"`
	Writes     int              `json:"writes"`
	WriteBytes int              `json:"write_bytes"`
	Shards     []shardLocksJSON `json:"shards"`
}

type shardLocksJSON struct {
	ID        txn.GroupID `json:"id"`
	Name      string      `json:"name"`
	State     string      `json:"state"`
	LockCount int         `json:"lock_count"`
	Locks     []lockJSON  `json:"locks"`
	WaitsFor  *lockJSON   `json:"waits_for,omitempty"`
	BlockedBy []string    `json:"blocked_by"`
}

type lockJSON struct {
	Exclusive bool    `json:"exclusive"`
	Key       string  `json:"key,omitempty"`
	Start     *string `json:"start,omitempty"`
	End       *string `json:"end,omitempty"`
	Truncated bool    `json:"truncated,omitempty"`
}

func txnsAsJSON(list *wire.TransactionsReply) txnsJSON {
	result := txnsJSON{[]txnJSON{}, list.Truncated, append([]txn.NodeID{}, list.Silent...), append([]string{}, list.Leaderless...)}
	for _, t := range list.Transactions {
		shards := []shardLocksJSON{}
		for _, h := range t.Holdings {
			shard := shardLocksJSON{h.Shard, h.Name, h.State.String(), h.Locks, []lockJSON{}, nil, idTexts(h.Blockers)}
			for _, l := range h.Sample {
				shard.Locks = append(shard.Locks, lockAsJSON(l))
			}
			if h.Wants != nil {
				shard.WaitsFor = new(lockAsJSON(*h.Wants))
			}
			shards = append(shards, shard)
		}
		result.Transactions = append(result.Transactions,
			txnJSON{t.ID.String(), t.State.String(), t.Mode(), milliseconds(t.Age), milliseconds(t.Idle), t.Node, t.Writes, t.WriteBytes, shards})
	}
	return result
}

func lockAsJSON(l wire.ListedLock) lockJSON {
	lock := lockJSON{Exclusive: l.Exclusive, Key: txn.Escape(l.Key), Truncated: l.Truncated}
	if len(l.Key) == 0 {
		lock.Start, lock.End = new(txn.Escape(l.Range.Start)), new(txn.Escape(l.Range.End))
	}
	return lock
}
