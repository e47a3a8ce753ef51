package replica

import (
	"fmt"

	"github.com/hashicorp/raft"

	"github.com/kvd-db/kvd/internal/storage"
)

// This file converts and checks the records that come from a disk or a peer.

// check refuses a record that is out of place, or that raft would panic on.
func (r logRecord) check(index Index) error {
	switch kind := raft.LogType(r.Type); {
	case r.Index != index:
		return fmt.Errorf("it calls itself entry %d", r.Index)
	case kind == raft.LogConfiguration:
		return checkMembers(r.Data)
	case kind != raft.LogCommand && kind != raft.LogNoop:
		return fmt.Errorf("it has the unknown type %d; %w", r.Type, storage.ErrNewerFormat)
	}
	return nil
}

// checkMembers tries raft's decoder, which reports bad input only by a panic.
func checkMembers(encoded []byte) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("its list of members is unreadable: %v", cause)
		}
	}()
	raft.DecodeConfiguration(encoded)
	return nil
}

func (r logRecord) toRaft() *raft.Log {
	return &raft.Log{Index: uint64(r.Index), Term: uint64(r.Term), Type: raft.LogType(r.Type), Data: r.Data}
}

func fromRaft(log *raft.Log) logRecord {
	return logRecord{Index: Index(log.Index), Term: Term(log.Term), Type: uint8(log.Type), Data: log.Data}
}
