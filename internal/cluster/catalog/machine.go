package catalog

import (
	"errors"
	"fmt"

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
	// StartController is called at the start of each Lead, with that Lead's Editor.
	StartController func(*Editor)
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
	return &machine{service: s, ceilingKey: storage.Key(group, storage.Ceiling), topologyKey: storage.Key(group, storage.Topology)}
}

// machine holds the topology, and the ceiling above which no timestamp has been issued.
type machine struct {
	service                 *Service
	ceilingKey, topologyKey []byte
}

func (*machine) Load() error { return nil }

func (m *machine) Apply(b *pebble.Batch, commands [][]byte) ([]txn.Outcome, error) {
	for _, data := range commands {
		if err := m.apply(b, data); err != nil {
			return nil, err
		}
	}
	return make([]txn.Outcome, len(commands)), nil
}

func (m *machine) apply(b *pebble.Batch, data []byte) error {
	c, err := codec.Decode[command](data)
	switch {
	case err != nil:
		return err
	case c.Ceiling != 0:
		return b.Set(m.ceilingKey, storage.Number(c.Ceiling), nil)
	case len(c.Topology) > 0:
		return b.Set(m.topologyKey, data, nil)
	}
	return fmt.Errorf("the catalog command is of an unknown kind; %w", storage.ErrNewerFormat)
}

// Lead starts the oracle and the controller. The oracle starts above the ceiling, since
// an earlier leader may have issued every timestamp up to there.
func (m *machine) Lead(l *replica.Lead) error {
	config := &m.service.config
	ceiling, err := storage.ReadNumber[txn.Timestamp](config.DB, m.ceilingKey)
	if err != nil {
		return err
	}
	stored, err := storage.Read[command](config.DB, m.topologyKey)
	if stored == nil {
		return errors.Join(errors.New("the topology cannot be read"), err)
	}
	topology, err := Decode(stored.Topology)
	if err != nil {
		return err
	}
	m.service.leaders.Add(l, newOracle(l, config.Clock, ceiling))
	config.Publish(topology)
	config.StartController(newEditor(l, topology, config.Publish))
	return nil
}
