package replica

import (
	"errors"
	"fmt"
)

// The keys that raft uses in a StableStore.
const (
	keyCurrentTerm   = "CurrentTerm"
	keyVoteTerm      = "LastVoteTerm"
	keyVoteCandidate = "LastVoteCand"
)

// errNoKey has the exact text that raft looks for.
var errNoKey = errors.New("not found")

// currentTerm is at least every term in which this replica has voted or
// accepted entries, because raft stores a term before it acts in it.
// Confirmation relies on that: see confirm.go.
func (s *store) currentTerm() Term { return Term(s.term.Load()) }

func (s *store) SetUint64(key []byte, value uint64) error {
	switch string(key) {
	case keyCurrentTerm:
		s.assertTerm(Term(value))
		if value != s.term.Load() {
			s.haltIfUnwritten(s.durable.save(stateChange{term: Term(value)}))
			s.term.Store(value)
		}
	case keyVoteTerm:
		// Raft writes a vote's term and then its candidate. A crash in between
		// would leave a vote for last term's candidate, so the term waits here
		// and both are stored as one record.
		s.mu.Lock()
		s.voteTerm = Term(value)
		s.mu.Unlock()
	default:
		return fmt.Errorf("unknown stable key %q", key)
	}
	return nil
}

func (s *store) Set(key, value []byte) error {
	if string(key) != keyVoteCandidate {
		return fmt.Errorf("unknown stable key %q", key)
	}
	s.mu.Lock()
	vote := voteRecord{Term: s.voteTerm, Candidate: value}
	s.assertVote(vote)
	s.mu.Unlock()
	s.haltIfUnwritten(s.durable.save(stateChange{vote: &vote}))
	s.mu.Lock()
	s.vote = vote
	s.mu.Unlock()
	return nil
}

func (s *store) GetUint64(key []byte) (uint64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case string(key) == keyCurrentTerm:
		return s.term.Load(), nil
	case string(key) == keyVoteTerm && s.vote.Term != 0:
		return uint64(s.vote.Term), nil
	}
	return 0, errNoKey
}

func (s *store) Get(key []byte) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if string(key) != keyVoteCandidate || s.vote.Term == 0 {
		return nil, errNoKey
	}
	return s.vote.Candidate, nil
}
