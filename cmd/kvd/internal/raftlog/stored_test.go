package raftlog

import (
	"archive/zip"
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-msgpack/v2/codec"
	"go.etcd.io/bbolt"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

// This file reads a whole data directory as docs/formats.md describes it. The types
// here are those of the records that kvd log has no need to read.

type vote struct {
	Term      uint64 `codec:"t"`
	Candidate []byte `codec:"c"`
}

type snapshot struct {
	Index        uint64 `codec:"i"`
	Term         uint64 `codec:"t"`
	Members      []byte `codec:"m"`
	MembersIndex uint64 `codec:"x"`
}

type position struct {
	Run    uint64 `codec:"r" json:"run,string"`
	Number uint64 `codec:"n" json:"number"`
	Mark   uint64 `codec:"m" json:"mark"`
}

type floor struct {
	Current int64 `codec:"c"`
	Next    int64 `codec:"n"`
	Since   int64 `codec:"s"`
}

type descriptor struct {
	Generation uint64    `codec:"g"`
	Keys       keyRange  `codec:"k"`
	Expects    *keyRange `codec:"e"`
	Frozen     bool      `codec:"f"`
	Retired    bool      `codec:"r"`
	Inherited  int64     `codec:"i"`
	Latest     int64     `codec:"l"`
}

type firstMembers struct {
	Voters   []member `codec:"v"`
	Learners []member `codec:"l"`
}

type boltState struct {
	Term     uint64   `codec:"t"`
	Vote     vote     `codec:"v"`
	Snapshot snapshot `codec:"n"`
	Dropping bool     `codec:"x"`
}

type boltLog struct {
	Index, Term      uint64
	Type             uint8
	Data, Extensions []byte
	AppendedAt       codec.Raw
}

type envelope struct {
	Format    int             `json:"format"`
	RaftStore string          `json:"raft_store"`
	Checksum  uint32          `json:"checksum"`
	Node      json.RawMessage `json:"node"`
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// unzip returns a copy of a released directory.
func unzip(t testing.TB, path string) string {
	archive, err := zip.OpenReader(path)
	must(t, err)
	defer func() { _ = archive.Close() }()
	dir := t.TempDir()
	must(t, os.CopyFS(dir, archive))
	return dir
}

// census reads directories strictly, and notes each kind of record that it meets.
type census struct {
	t *testing.T
	decoder
	// met has names such as "log e", "data shard p" and "command catalog t".
	met map[string]bool
	// place is what is being read, for a failure's message.
	place string
}

func newCensus(t *testing.T) *census {
	return &census{t: t, decoder: newDecoder(true), met: make(map[string]bool)}
}

func (c *census) require(holds bool, what string) {
	c.t.Helper()
	if !holds {
		c.t.Fatalf("%s: %s", c.place, what)
	}
}

func (c *census) check(err error) {
	c.t.Helper()
	c.require(err == nil, fmt.Sprint(err))
}

// readDirectory opens the engines for writing, so it must be given a copy.
func (c *census) readDirectory(path string) {
	names, err := os.ReadDir(path)
	must(c.t, err)
	for _, name := range names {
		c.place = name.Name()
		known := []string{"LOCK", "IDENTITY", "MARK", "PEERS", "log", "data", "bolt", "incoming"}
		c.require(slices.Contains(known, name.Name()), "the page has no such file")
	}
	var id identity
	header := c.readEnvelope(filepath.Join(path, "IDENTITY"), &id)
	isBolt := header.Format == 2 && header.RaftStore == "bolt"
	c.require(isBolt || header.Format == 1 && header.RaftStore == "", "the page has no such format")
	if _, err := os.Stat(filepath.Join(path, "PEERS")); err == nil {
		c.readEnvelope(filepath.Join(path, "PEERS"), new(map[uint32]position))
		c.met["PEERS"] = true
	}
	mark, err := os.ReadFile(filepath.Join(path, "MARK"))
	must(c.t, err)
	_, err = strconv.ParseUint(strings.TrimSuffix(string(mark), "\n"), 10, 64)
	must(c.t, err)

	profiles := id.profiles()
	roleOf := func(group txn.GroupID) role { return (&listing{profiles: profiles}).profile(group).role }
	dir, err := storage.OpenDir(vfs.Default, path)
	must(c.t, err)
	defer func() { must(c.t, dir.Close()) }()
	sizes := storage.Sizes{Cache: 4 << 20, Memtable: 4 << 20}
	engines, err := dir.OpenEngines(false, sizes, slog.New(slog.DiscardHandler), func(err error) { c.t.Error(err) })
	must(c.t, err)
	defer func() { must(c.t, engines.Close()) }()
	c.eachKey(engines.Log, func(key, value []byte) {
		group, kind, suffix := c.splitKey(key)
		c.require(isBolt && strings.Contains("iwrmk", kind) || !isBolt && kind != "k", "the kind belongs to the other Raft store")
		c.readLogValue(group, roleOf(group), kind, suffix, value)
		if kind == "k" {
			c.readBoltFile(filepath.Join(path, "bolt", fmt.Sprint(group, ".db")), group, roleOf(group))
		}
	})
	c.eachKey(engines.Data, func(key, value []byte) {
		if key[0] == 'd' {
			c.readVersion(key, value)
			return
		}
		group, kind, suffix := c.splitKey(key)
		c.readDataValue(roleOf(group), kind, suffix, value)
	})
}

func (c *census) readEnvelope(path string, node any) (e envelope) {
	c.place = path
	text, err := os.ReadFile(path)
	c.check(err)
	c.check(c.json(text, &e))
	c.require(e.Checksum == crc32.ChecksumIEEE(e.Node), "the checksum is wrong")
	c.check(c.json(e.Node, node))
	return e
}

func (c *census) eachKey(db *pebble.DB, visit func(key, value []byte)) {
	it, err := db.NewIter(nil)
	must(c.t, err)
	defer func() { must(c.t, it.Close()) }()
	for ok := it.First(); ok; ok = it.Next() {
		c.place = fmt.Sprintf("key %.60q", it.Key())
		visit(it.Key(), it.Value())
	}
}

func (c *census) splitKey(key []byte) (group txn.GroupID, kind string, suffix []byte) {
	c.require(len(key) >= 6 && key[0] == 'g', "it is not a group's key")
	return txn.GroupID(binary.BigEndian.Uint32(key[1:])), string(key[5:6]), key[6:]
}

func (c *census) readLogValue(group txn.GroupID, r role, kind string, suffix, value []byte) {
	c.met["log "+kind] = true
	c.require(len(suffix) == map[string]int{"e": 8, "r": 8, "m": 8}[kind], "the suffix has the wrong length")
	c.require((group == 0) == (kind == "r" || kind == "m"), "it is in the wrong group")
	switch kind {
	case "e":
		c.readLogRecord(r, binary.BigEndian.Uint64(suffix), value)
	case "t", "w", "k":
		c.require(len(value) == 8, "it is not a number")
	case "i":
		c.check(c.record(value, new(member)))
	case "v":
		var v vote
		c.check(c.record(value, &v))
		c.require(memberText.Match(v.Candidate), "the candidate is not NODE.SINCE")
	case "n":
		var s snapshot
		c.check(c.record(value, &s))
		c.readMembers(s.Members)
	case "r":
		c.check(c.record(value, new(position)))
	case "m":
		c.require(len(value) == 0, "it is not empty")
	default:
		c.require(false, "the page has no such kind")
	}
}

var memberText = regexp.MustCompile(`^\d+\.\d+$`)

func (c *census) readMembers(data []byte) {
	var members configuration
	c.check(c.record(data, &members))
	for _, server := range members.Servers {
		c.require(memberText.MatchString(server.ID) && server.Address == server.ID, "a member is not NODE.SINCE")
	}
}

// printStrictly fails on any field, command or number that has no name.
func (c *census) printStrictly(print func(*printer)) {
	var text strings.Builder
	p := newPrinter(&text, c.decoder)
	print(p)
	c.check(p.out.Flush())
	c.require(p.undecoded == 0, text.String())
}

func (c *census) readLogRecord(r role, index uint64, data []byte) {
	c.require(index > 1, "no log has an entry 1")
	c.printStrictly(func(p *printer) { p.printRecord(0, r, index, data) })
	var record logRecord
	c.check(c.record(data, &record))
	c.met[fmt.Sprint("type ", record.Type)] = true
	if record.Type == membersEntry {
		c.readMembers(record.Data)
	}
	if record.Type != commandEntry {
		return
	}
	e, err := c.entry(record.Data)
	c.check(err)
	for _, command := range e.Commands {
		var fields map[string]codec.Raw
		c.check(c.record(command, &fields))
		for key, content := range fields {
			if string(content) != "\x00" {
				c.met[fmt.Sprint("command ", r, " ", key)] = true
			}
		}
	}
}

func (c *census) readBoltFile(path string, group txn.GroupID, r role) {
	c.place = path
	verified := func(index uint64, value []byte) []byte {
		covered := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(nil, uint32(group)), index)
		sum := crc32.Checksum(append(covered, value[4:]...), crc32.MakeTable(crc32.Castagnoli))
		c.require(binary.BigEndian.Uint32(value) == sum, "the checksum is wrong")
		return value[4:]
	}
	readValue := func(bucket string, key, value []byte) {
		c.met["bolt "+bucket] = true
		switch {
		case bucket == "logs" && len(key) == 8:
			var log boltLog
			c.check(c.record(value, &log))
			c.require(log.Index == binary.BigEndian.Uint64(key) && log.Term == 0 && log.Type == 0, "it has more than an index and data")
			c.readLogRecord(r, log.Index, verified(log.Index, log.Data))
		case bucket == "conf" && string(key) == "state":
			var state boltState
			c.check(c.record(verified(0, value), &state))
			c.readMembers(state.Snapshot.Members)
		default:
			c.require(false, fmt.Sprintf("the page has no key %q in bucket %q", key, bucket))
		}
	}
	db, err := bbolt.Open(path, 0, &bbolt.Options{ReadOnly: true})
	c.check(err)
	defer func() { must(c.t, db.Close()) }()
	c.check(db.View(func(tx *bbolt.Tx) error {
		return tx.ForEach(func(name []byte, bucket *bbolt.Bucket) error {
			return bucket.ForEach(func(key, value []byte) error {
				readValue(string(name), key, value)
				return nil
			})
		})
	}))
}

func (c *census) readVersion(key, value []byte) {
	escaped, isEnded := bytes.CutSuffix(key[1:len(key)-8], []byte{0, 1})
	isEscaped := bytes.Count(escaped, []byte{0}) == bytes.Count(escaped, []byte{0, 0xff})
	c.require(isEnded && isEscaped, "the user's key is not escaped and ended")
	c.require(int64(^binary.BigEndian.Uint64(key[len(key)-8:])) > 0, "the timestamp is not inverted")
	c.require(string(value) == "\x00" || len(value) > 0 && value[0] == 1, "it is neither a deletion nor a value")
	c.met[fmt.Sprint("tag ", value[0])] = true
}

func (c *census) readDataValue(r role, kind string, suffix, value []byte) {
	name := fmt.Sprint(r, " ", kind)
	c.met["data "+name] = true
	c.require(len(suffix) == map[string]int{"o": 28, "p": 28, "x": 28, "s": 24}[kind], "the suffix has the wrong length")
	switch name {
	case "shard a", "coordinator a", "catalog a", "shard q", "coordinator q", "catalog q", "shard h", "catalog c":
		c.require(len(value) == 8, "it is not a number")
	case "shard b", "coordinator b", "catalog b":
		c.check(c.record(value, new(firstMembers)))
	case "shard o", "coordinator o":
		var d decision
		c.check(c.record(value, &d.Outcome))
		c.printStrictly(d.print)
	case "shard f", "coordinator f":
		c.check(c.record(value, new(floor)))
	case "shard p":
		readPage(c, suffix, value, func(in *intent) txnID { return in.ID })
	case "coordinator p":
		readPage(c, suffix, value, func(d *decision) txnID { return d.ID })
	case "shard s":
		c.check(c.record(value, new(chunk)))
	case "shard d":
		c.check(c.record(value, new(descriptor)))
	case "shard x":
		c.require(len(value) == 0, "it is not empty")
	case "catalog y":
		command, err := c.command(r, value)
		c.check(err)
		_, isTopology := command.(*topology)
		c.require(isTopology, "it is not a topology")
	default:
		c.require(false, "the page has no such kind for a "+string(r))
	}
}

func readPage[T any](c *census, suffix, page []byte, idOf func(*T) txnID) {
	var last txnID
	for len(page) > 0 {
		record := new(T)
		rest, err := c.first(page, record)
		c.check(err)
		page = rest
		last = idOf(record)
	}
	c.require(bytes.Equal(suffix, last[:]), "the page is not under the id of its last record")
}

// copyOut copies a directory of a simulated disk to the real one.
func copyOut(t *testing.T, files vfs.FS, from, to string) {
	must(t, os.MkdirAll(to, 0o700))
	names, err := files.List(from)
	must(t, err)
	for _, name := range names {
		path := files.PathJoin(from, name)
		info, err := files.Stat(path)
		must(t, err)
		if info.IsDir() {
			copyOut(t, files, path, filepath.Join(to, name))
			continue
		}
		file, err := files.Open(path)
		must(t, err)
		data, err := io.ReadAll(file)
		must(t, err)
		must(t, file.Close())
		must(t, os.WriteFile(filepath.Join(to, name), data, 0o600))
	}
}
