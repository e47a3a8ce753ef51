package catalog

import (
	"errors"
	"fmt"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/txn"
)

// Config is what the catalog needs from its node.
type Config struct {
	Host  *replica.Host
	DB    *pebble.DB
	Clock Clock
	// Publish is given each topology that this node's leader finds or commits.
	Publish func(*Topology)
	// Govern is given the right to edit the topology, for as long as a Lead lasts.
	Govern func(*Editor)
}

// Service is the catalog group on one node.
type Service struct {
	config  Config
	leaders *replica.Leaders[oracle]
}

// NewService serves timestamps.
func NewService(config Config) *Service {
	s := &Service{config: config, leaders: replica.NewLeaders[oracle](config.Host)}
	replica.Handle(s.leaders, issueMethod, (*oracle).issue)
	return s
}

// Seed adds the catalog's first state to b.
func Seed(b *pebble.Batch, t *Topology) error {
	return b.Set(storage.Key(t.Catalog.ID, storage.Topology), codec.Encode(&command{Topology: t.Encode()}), nil)
}

// Machine returns the state machine of the catalog group.
func (s *Service) Machine(group txn.GroupID) replica.Machine {
	return &machine{service: s, ceiling: storage.Key(group, storage.Ceiling), topology: storage.Key(group, storage.Topology)}
}

// machine holds the topology, and a number above which no timestamp has been issued.
type machine struct {
	service           *Service
	ceiling, topology []byte // keys
}

func (*machine) Load() error { return nil }

func (m *machine) Apply(b *pebble.Batch, commands [][]byte) ([]txn.Outcome, error) {
	for _, data := range commands {
		c, err := codec.Decode[command](data)
		switch {
		case err != nil:
		case c.Ceiling != 0:
			err = b.Set(m.ceiling, storage.Number(c.Ceiling), nil)
		case len(c.Topology) > 0:
			err = b.Set(m.topology, data, nil)
		default:
			err = fmt.Errorf("the catalog command is of an unknown kind; %w", storage.ErrNewerFormat)
		}
		if err != nil {
			return nil, err
		}
	}
	return make([]txn.Outcome, len(commands)), nil
}

// Lead starts above the ceiling, since an earlier leader may have used it all.
func (m *machine) Lead(l *replica.Lead) error {
	config := &m.service.config
	ceiling, err := storage.ReadNumber[txn.Timestamp](config.DB, m.ceiling)
	if err != nil {
		return err
	}
	stored, err := storage.Read[command](config.DB, m.topology)
	if stored == nil {
		return errors.Join(errors.New("the topology cannot be read"), err)
	}
	topology, err := Decode(stored.Topology)
	if err != nil {
		return err
	}
	m.service.leaders.Add(l, newOracle(l, config.Clock, ceiling))
	config.Publish(topology)
	e := &Editor{Lead: l, publish: config.Publish, turn: make(chan struct{}, 1), current: topology}
	config.Govern(e)
	return nil
}

// Editor changes the topology, at the catalog's leader.
type Editor struct {
	Lead    *replica.Lead
	publish func(*Topology)
	turn    chan struct{} // held from reading a version until the next is applied

	mu      sync.Mutex
	current *Topology
}

// Topology returns the latest version that this leader has applied.
func (e *Editor) Topology() *Topology {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.current
}

// ErrUnchanged is for Edit's function to say that no new version is needed.
var ErrUnchanged = errors.New("nothing to change")

// Edit logs the next version, as change leaves it, unless that fails.
func (e *Editor) Edit(change func(*Topology) error) error {
	select {
	case e.turn <- struct{}{}:
	case <-e.Lead.Context().Done():
		return e.Lead.Err()
	}
	defer func() { <-e.turn }()
	next := e.Topology().Next()
	if err := change(next); errors.Is(err, ErrUnchanged) {
		return nil
	} else if err != nil {
		return err
	}
	if err := next.Check(); err != nil {
		return err
	}
	if _, err := e.Lead.Propose(codec.Encode(&command{Topology: next.Encode()}), replica.Prompt, nil).Wait(e.Lead.Context()); err != nil {
		return e.Lead.Err()
	}
	e.mu.Lock()
	e.current = next
	e.mu.Unlock()
	e.publish(next)
	return nil
}
