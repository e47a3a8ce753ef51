package coordinator

import (
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// List names the transactions that a coordinator holds for their callers, as
// this node's replica has them on disk. Unlike ListExternal, it needs no majority.
func (s *Service) List(group txn.GroupID) (list wire.TransactionsReply, err error) {
	m := &machine{db: s.config.DB, group: group}
	err = m.eachPending(func(d *decision) error {
		if d.Outcome.Verdict == txn.AwaitsCaller {
			list.Transactions = append(list.Transactions, wire.TxnStatus{ID: d.ID, State: wire.TxnPrepared})
		}
		return nil
	})
	return list, err
}
