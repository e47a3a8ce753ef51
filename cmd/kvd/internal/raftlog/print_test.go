package raftlog

import (
	"errors"
	"log/slog"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-msgpack/v2/codec"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

type fields = map[string]any

func encode(value any) (data []byte) {
	codec.NewEncoderBytes(&data, &codec.MsgpackHandle{WriteExt: true}).MustEncode(value)
	return data
}

// recordOf returns entry 7 of term 2, which was proposed in the given term.
func recordOf(term uint64, commands ...[]byte) []byte {
	data := append([]byte{entryFormat}, encode(entry{Term: term, Commands: commands})...)
	return encode(logRecord{Index: 7, Term: 2, Data: data})
}

func printed(t testing.TB, d decoder, r role, record []byte) (text string, undecoded int) {
	var out strings.Builder
	p := newPrinter(&out, d)
	p.printRecord(1, r, 7, record)
	must(t, p.out.Flush())
	return out.String(), p.undecoded
}

func TestLinesOfOddRecords(t *testing.T) {
	id := txnID(txn.NewID(1, 1, txn.Traits{}))
	commit := func(w write) []byte { return encode(fields{"c": intent{ID: id, Timestamp: 5, Writes: []write{w}}}) }
	discard := encode(fields{"d": token{3, 4}})
	for _, c := range []struct {
		record    []byte
		want      string
		undecoded int
	}{
		{recordOf(2, discard), "    1       7    2  DISCARD token=3.4\n", 0},
		{recordOf(1, discard), "SKIPPED (proposed in term 1) DISCARD", 0},
		{recordOf(2, commit(write{Op: opPut, Key: []byte("\x1b[2J\"\n"), Value: []byte("\xff\\")})), `put "\x1b[2J\x22\x0a" "\xff\\"`, 0},
		{recordOf(2, commit(write{Op: opPut, Key: []byte("k"), Value: make([]byte, 65)})), `\x00"... (65 bytes)`, 0},
		{recordOf(2, commit(write{Op: opDeleteRange, Key: []byte("k")})), `delete ["k", end)`, 0},
		{recordOf(2, encode(fields{"h": reshape{Step: 6, Generation: 9}})), "MERGE reset generation=9", 0},
		{recordOf(2, encode(fields{"f": ending{id, outcome{Verdict: 2, Cause: 10, Reason: "a\nb"}}})), ` abort cause=limit (a\x0ab)`, 0},
		{recordOf(2, encode(fields{"f": ending{id, outcome{Verdict: 9}}})), "UNKNOWN(verdict 9)", 1},
		{recordOf(2, commit(write{Op: 44, Key: []byte("k")})), `UNKNOWN operation 44 on "k"`, 1},
		{recordOf(2, encode(fields{"\a": 1}), discard), "UNKNOWN shard command \"\\x07\"\n    1       7    2  DISCARD", 1},
		{recordOf(2, []byte{0xc1}, nil, discard), "UNREADABLE command: it is empty\n    1       7    2  DISCARD", 2},
		{recordOf(2, encode(fields{"f": fields{"i": []byte("short")}})), "a transaction id has 5 bytes", 1},
		{recordOf(2, encode(fields{"d": token{}, "g": collect{}})), "it has 2 fields", 1},
		{encode(logRecord{Index: 7, Data: []byte{2}}), "UNKNOWN entry format 2", 1},
		{encode(logRecord{Index: 7, Type: 4}), "UNKNOWN type of entry 4", 1},
		{encode(logRecord{Index: 8}), "it says that its index is 8", 1},
		{append(recordOf(2), 0), "7    ?  UNREADABLE log record: bytes follow", 1},
	} {
		got, undecoded := printed(t, newDecoder(false), shardRole, c.record)
		if !strings.Contains(got, c.want) || undecoded != c.undecoded {
			t.Errorf("want %q and %d undecoded, got %d in:\n%s", c.want, c.undecoded, undecoded, got)
		}
	}
}

func TestOnlyAStrictDecoderRefusesANewField(t *testing.T) {
	for r, command := range map[role]fields{
		shardRole:   {"g": fields{"f": fields{"new": 1}}},
		catalogRole: {"c": 0, "t": []byte(`{"shards":[{"new":1}]}`)},
	} {
		for _, strict := range []bool{false, true} {
			got, undecoded := printed(t, newDecoder(strict), r, recordOf(2, encode(command)))
			if (undecoded > 0) != strict {
				t.Errorf("strict is %t, and it printed %s", strict, got)
			}
		}
	}
}

// editedFixture returns a copy of the first released directory, whose groups are 1 to 5,
// with a change to its log engine.
func editedFixture(t *testing.T, edit func(log *pebble.DB)) string {
	path := unzip(t, releasedDirectories(t)[0])
	dir, err := storage.OpenDir(vfs.Default, path)
	must(t, err)
	engines, err := dir.OpenEngines(false, storage.DefaultSizes(), slog.New(slog.DiscardHandler), func(err error) { t.Error(err) })
	must(t, err)
	edit(engines.Log)
	must(t, engines.Close())
	must(t, dir.Close())
	return path
}

func TestEveryGroupIsPrintedWhateverItsEntries(t *testing.T) {
	path := editedFixture(t, func(log *pebble.DB) {
		must(t, log.Set(storage.Key(1, storage.Entry, storage.Number(uint64(3))...), []byte("garbled"), nil))
		must(t, log.Set(storage.Key(9, storage.Entry, storage.Number(uint64(7))...), recordOf(2), nil))
		for _, group := range []txn.GroupID{2, 5} {
			span := storage.KindSpan(group, storage.Entry)
			must(t, log.DeleteRange(span.Start, span.End, nil))
		}
	})
	var all strings.Builder
	if err := Print(&all, path, nil); err == nil || !strings.Contains(err.Error(), "1 of the records") {
		t.Errorf("got %v", err)
	}
	sections := strings.SplitAfter(all.String(), "\n\n")
	for i, c := range []struct {
		group txn.GroupID
		want  []string
	}{
		{1, []string{`group 1: shard 1, keys [start, "n")`, "3    ?  UNREADABLE", "4    2  PREPARE"}},
		{2, []string{"group 2: shard 2, retired by a merge\nno entries"}},
		{3, []string{"group 3: coordinator 1", "COMMIT", "DONE"}},
		{4, []string{"group 4: the catalog", "RESERVE", "TOPOLOGY"}},
		{5, []string{"group 5: shard 5, keys [\"n\", end)\nno entries"}},
		{9, []string{"group 9: a shard that", "LEAD begins"}},
	} {
		var one strings.Builder
		err := Print(&one, path, &c.group)
		if (err != nil) != (c.group == 1) || strings.TrimSpace(one.String()) != strings.TrimSpace(sections[i]) {
			t.Errorf("group %d alone gives %v and:\n%s", c.group, err, one.String())
		}
		for _, phrase := range c.want {
			if !strings.Contains(sections[i], phrase) {
				t.Errorf("want %q in:\n%s", phrase, sections[i])
			}
		}
	}
	for _, group := range []txn.GroupID{0, 6, 10} {
		var out strings.Builder
		err := Print(&out, path, &group)
		if !errors.Is(err, txn.Invalid) || strings.Count(err.Error(), "\n") != len(sections) || out.Len() > 0 {
			t.Errorf("group %d gives %v and %q", group, err, out.String())
		}
	}
}

// Any bytes, at any level of a record, give printable lines and no panic.
func FuzzPrintRecord(f *testing.F) {
	d := newDecoder(false)
	dir, err := storage.OpenStoppedDir(unzip(f, releasedDirectories(f)[0]))
	must(f, err)
	must(f, dir.WalkEntries(func(_ txn.GroupID, _ uint64, data []byte) error {
		var record logRecord
		must(f, d.record(data, &record))
		if e, err := d.entry(record.Data); err == nil && len(e.Commands) > 0 && len(data) < 4<<10 {
			f.Add(e.Commands[0])
		}
		return nil
	}))
	must(f, dir.Close())
	f.Add(recordOf(2, encode(fields{"d": token{}})))
	f.Add(encode(fields{"Servers": []fields{{"ID": "1.1"}}}))
	f.Add([]byte("\x81\xa1n\xdd\xff\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, data []byte) {
		asMembers := encode(logRecord{Index: 7, Type: membersEntry, Data: data})
		for r := range commands {
			for _, record := range [][]byte{data, asMembers, recordOf(2, data)} {
				text, _ := printed(t, d, r, record)
				isRaw := func(r rune) bool { return r != '\n' && !unicode.IsPrint(r) }
				if !utf8.ValidString(text) || strings.ContainsFunc(text, isRaw) {
					t.Fatalf("it printed %q", text)
				}
			}
		}
	})
}
