package raftlog

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

// Print writes the entries of the data directory at path to w. If only is not nil, it
// writes that group alone. It prints all that it can before it reports the records
// that it could not decode.
func Print(w io.Writer, path string, only *txn.GroupID) error {
	dir, err := storage.OpenStoppedDir(path)
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }()
	id, err := storage.ReadIdentity[identity](dir)
	if err != nil {
		return err
	}
	profiles := cmp.Or(id, new(identity)).profiles()
	l := &listing{printer: newPrinter(w, newDecoder(false)), profiles: profiles, only: only}
	for _, group := range slices.Sorted(maps.Keys(profiles)) {
		if profiles[group].isLocal {
			l.expected = append(l.expected, group)
		}
	}

	walkErr := dir.WalkEntries(l.visit)
	if walkErr == nil {
		l.beginEmptyGroups(l.expected)
	}
	if err := l.out.Flush(); err != nil {
		return err
	}
	switch {
	case walkErr != nil && !errors.Is(walkErr, errPastGroup):
		return walkErr
	case only != nil && !slices.Contains(l.begun, *only):
		return l.errNoGroup(path)
	case l.undecoded > 0:
		return fmt.Errorf("%d of the records in %s could not be decoded; they are marked UNREADABLE, or UNKNOWN if a newer kvd may read them", l.undecoded, path)
	case len(l.begun) == 0:
		_, err = fmt.Fprintln(w, "no groups: this node has no replica")
	}
	return err
}

// listing puts a heading over the entries of each group. A group that has no entries
// still gets a heading, if the topology places it on the node.
type listing struct {
	*printer
	profiles map[txn.GroupID]profile
	only     *txn.GroupID

	expected []txn.GroupID // the node's groups that the walk has yet to reach, in order
	begun    []txn.GroupID // the groups that it has reached, whether or not they are wanted
}

// errPastGroup ends the walk once the only wanted group has been printed.
var errPastGroup = errors.New("the wanted group has been printed")

func (l *listing) wants(group txn.GroupID) bool { return l.only == nil || *l.only == group }

func (l *listing) profile(group txn.GroupID) profile { return cmp.Or(l.profiles[group], unlisted) }

func (l *listing) visit(group txn.GroupID, index uint64, record []byte) error {
	if len(l.begun) == 0 || l.begun[len(l.begun)-1] != group {
		place, isExpected := slices.BinarySearch(l.expected, group)
		l.beginEmptyGroups(l.expected[:place])
		if isExpected {
			place++
		}
		l.expected = l.expected[place:]
		if l.only != nil && slices.Contains(l.begun, *l.only) {
			return errPastGroup
		}
		l.beginGroup(group, fmt.Sprintf(columns+"RECORD", "GROUP", "INDEX", "TERM"))
	}
	if l.wants(group) {
		l.printRecord(group, l.profile(group).role, index, record)
	}
	return l.err
}

func (l *listing) beginEmptyGroups(groups []txn.GroupID) {
	for _, group := range groups {
		l.beginGroup(group, "no entries: the log has been cut, or has yet to receive one")
	}
}

func (l *listing) beginGroup(group txn.GroupID, secondLine string) {
	if l.wants(group) {
		isFirst := l.only != nil || len(l.begun) == 0
		l.printf("%sgroup %d: %s\n%s\n", when(!isFirst, "\n"), group, l.profile(group).title, secondLine)
	}
	l.begun = append(l.begun, group)
}

func (l *listing) errNoGroup(path string) error {
	if len(l.begun) == 0 {
		return txn.Invalid.Errorf("%s has no group %d, nor any other", path, *l.only)
	}
	var list strings.Builder
	for _, group := range l.begun {
		fmt.Fprintf(&list, "\n  %d: %s", group, l.profile(group).title)
	}
	return txn.Invalid.Errorf("%s has no group %d; its groups are:%s", path, *l.only, list.String())
}

// columns lays out the group, the index and the term. Every command's line has all
// three, so that it makes sense when grep picks it out.
const columns = "%5v %7v %4v  "

// printer writes the lines of log records.
type printer struct {
	out     *bufio.Writer
	decoder decoder
	// prefix starts each line of the present record.
	prefix    string
	undecoded int
	err       error // the first failure to write
}

func newPrinter(w io.Writer, d decoder) *printer {
	return &printer{out: bufio.NewWriter(w), decoder: d}
}

func (p *printer) printRecord(group txn.GroupID, r role, index uint64, data []byte) {
	var record logRecord
	err := p.decoder.record(data, &record)
	if err == nil && record.Index != index {
		err = fmt.Errorf("it says that its index is %d", record.Index)
	}
	if err != nil {
		p.prefix = fmt.Sprintf(columns, group, index, "?")
		p.printFailure("log record", err)
		return
	}
	p.prefix = fmt.Sprintf(columns, group, index, record.Term)
	switch record.Type {
	case commandEntry:
		p.printEntry(r, &record)
	case noOpEntry:
		p.line("NO-OP")
	case membersEntry:
		var members configuration
		if err := p.decoder.record(record.Data, &members); err != nil {
			p.printFailure("members", err)
			return
		}
		members.print(p)
	default:
		p.printFailure("log record", unknownError(fmt.Sprintf("type of entry %d", record.Type)))
	}
}

func (p *printer) printEntry(r role, record *logRecord) {
	e, err := p.decoder.entry(record.Data)
	if err != nil {
		p.printFailure("entry", err)
		return
	}
	if e.Term != record.Term {
		p.prefix += fmt.Sprintf("SKIPPED (proposed in term %d) ", e.Term)
	}
	for _, data := range e.Commands {
		if c, err := p.decoder.command(r, data); err != nil {
			p.printFailure("command", err)
		} else {
			c.print(p)
		}
	}
	if e.Placement != 0 {
		p.line("PLACEMENT version=%d", e.Placement)
	}
	if e.Hash {
		p.line("HASH the state, to compare the replicas")
	}
	if e.EndsLead {
		p.line("LEAD ends")
	}
	if len(e.Commands) == 0 && e.Placement == 0 && !e.Hash && !e.EndsLead {
		p.line("LEAD begins")
	}
}

func (p *printer) printFailure(what string, err error) {
	p.undecoded++
	if unknown, ok := errors.AsType[unknownError](err); ok {
		p.line("UNKNOWN %s", unknown)
		return
	}
	// The library's error may quote the stored bytes.
	p.line("UNREADABLE %s: %.200s", what, escape(err.Error()))
}

// name returns the name of a stored number, and counts a number that has no name.
func (p *printer) name(names map[uint8]string, what string, number uint8) string {
	if name, known := names[number]; known {
		return name
	}
	p.undecoded++
	return fmt.Sprintf("UNKNOWN(%s %d)", what, number)
}

// line prints a line of the present record. The caller has escaped the arguments.
func (p *printer) line(format string, args ...any) {
	p.printf("%s%s\n", p.prefix, fmt.Sprintf(format, args...))
}

// detail prints a line that belongs to the line above.
func (p *printer) detail(format string, args ...any) {
	p.printf(columns+"  %s\n", "", "", "", fmt.Sprintf(format, args...))
}

func (p *printer) printf(format string, args ...any) {
	if p.err == nil {
		_, p.err = fmt.Fprintf(p.out, format, args...)
	}
}
