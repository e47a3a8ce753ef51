package replica

import (
	"errors"
	"io"
	"strconv"
	"strings"

	"github.com/hashicorp/raft"
)

// To raft, a snapshot is only an index, a term and the members, with no data:
// the data engine is the snapshot. The invariant is
//
//	index of the recorded snapshot <= applied index that is durable in the data
//
// so the data is always made durable first, and the record written second.

func (s *store) latestSnapshot() snapshotRecord {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.snapshot
}

func (r snapshotRecord) id() string { return strconv.FormatUint(uint64(r.Index), 10) }

func (s *store) List() ([]*raft.SnapshotMeta, error) {
	r := s.latestSnapshot()
	if r.Index == 0 {
		return nil, nil
	}
	return []*raft.SnapshotMeta{{
		Version: raft.SnapshotVersionMax, ID: r.id(), Index: uint64(r.Index), Term: uint64(r.Term),
		Configuration: raft.DecodeConfiguration(r.Members), ConfigurationIndex: uint64(r.MembersIndex),
	}}, nil
}

// Open returns the latest snapshot, which serves whoever asked for an older snapshot.
func (s *store) Open(string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	list, err := s.List()
	if len(list) == 0 {
		return nil, nil, errors.Join(err, errors.New("there is no snapshot"))
	}
	return list[0], io.NopCloser(strings.NewReader("")), nil
}

func (s *store) Create(_ raft.SnapshotVersion, index, term uint64, members raft.Configuration, membersIndex uint64, _ raft.Transport) (raft.SnapshotSink, error) {
	record := snapshotRecord{Index(index), Term(term), raft.EncodeConfiguration(members), Index(membersIndex)}
	return &snapshotSink{Writer: io.Discard, store: s, record: record}, nil
}

type snapshotSink struct {
	io.Writer
	store  *store
	record snapshotRecord
}

func (k *snapshotSink) ID() string    { return k.record.id() }
func (k *snapshotSink) Cancel() error { return nil }

func (k *snapshotSink) Close() error {
	s := k.store
	if err := s.durable.save(stateChange{snapshot: &k.record}); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.snapshot = k.record
	s.cuts = append(s.cuts[max(len(s.cuts)+1-keptSnapshots, 0):], k.record.Index)
	return nil
}

// adopt records a leader's snapshot, while raft is stopped. A log that holds
// the snapshot's last entry is kept. Any other log is dropped whole: if a divergent
// tail stayed, raft would reject what follows and get snapshots for ever.
func (s *store) adopt(record snapshotRecord, term Term) error {
	var ours raft.Log
	found, err := s.read(record.Index, &ours)
	if err != nil {
		return err
	}
	agrees := found && Term(ours.Term) == record.Term
	change := stateChange{term: max(term, s.currentTerm()), snapshot: &record, dropEntries: !agrees}
	if err := s.durable.save(change); err != nil {
		return err
	}
	return s.load()
}
