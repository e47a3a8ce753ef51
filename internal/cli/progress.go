package cli

import (
	"fmt"
	"io"
	"time"
)

// Progress tells a person how a long job is going. A short job says nothing.
type Progress struct {
	out      io.Writer
	terminal bool
	last     time.Time
	drawn    bool
}

// NewProgress redraws one line on a terminal, and elsewhere adds lines, less often.
func NewProgress(out io.Writer, terminal bool) *Progress {
	return &Progress{out: out, terminal: terminal, last: time.Now()}
}

// Due reports whether it is time to show the progress again.
func (p *Progress) Due() bool {
	if p.terminal {
		return time.Since(p.last) >= 250*time.Millisecond
	}
	return time.Since(p.last) >= 2*time.Second
}

// Show reports the progress so far.
func (p *Progress) Show(text string) {
	p.last = time.Now()
	if !p.terminal {
		p.Note(text)
		return
	}
	p.drawn = true
	_, _ = fmt.Fprint(p.out, "\r\x1b[K", text) // a failure to show progress must not stop the job
}

// Rows shows how many rows a job has dealt with, if that is due.
func (p *Progress) Rows(doing string, rows int64) {
	if p.Due() {
		p.Show(doing + ": " + RowCount(rows))
	}
}

// Note prints a line that later progress does not overwrite.
func (p *Progress) Note(text string) {
	p.Clear()
	_, _ = fmt.Fprintln(p.out, Printable(text))
}

// Clear erases the progress line, to make way for other output.
func (p *Progress) Clear() {
	if p.drawn {
		p.drawn = false
		_, _ = fmt.Fprint(p.out, "\r\x1b[K")
	}
}

// RowCount formats a number of rows, such as "1 row" or "2 rows".
func RowCount(n int64) string {
	if n == 1 {
		return "1 row"
	}
	return fmt.Sprintf("%d rows", n)
}
