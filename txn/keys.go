package txn

import "bytes"

// Range is the keys from Start up to, but not including, End. An empty End
// means no upper bound.
type Range struct {
	Start []byte `msg:"s" json:"start"`
	End   []byte `msg:"e" json:"end"`
}

// Prefix returns the range of the keys that begin with p.
func Prefix(p []byte) Range {
	r := Range{Start: bytes.Clone(p)}
	for i := len(p) - 1; i >= 0; i-- {
		if p[i] != 0xff {
			r.End = bytes.Clone(p[:i+1])
			r.End[i]++
			break
		}
	}
	return r
}

// Next returns the first key after key.
func Next(key []byte) []byte { return append(key[:len(key):len(key)], 0) }

// BeforeEnd reports whether key comes before the exclusive bound end.
func BeforeEnd(key, end []byte) bool { return len(end) == 0 || bytes.Compare(key, end) < 0 }

// Empty reports whether r holds no key.
func (r Range) Empty() bool { return !BeforeEnd(r.Start, r.End) }

// Contains reports whether key is in r.
func (r Range) Contains(key []byte) bool {
	return bytes.Compare(r.Start, key) <= 0 && BeforeEnd(key, r.End)
}

// Covers reports whether all of o is in r.
func (r Range) Covers(o Range) bool {
	return bytes.Compare(r.Start, o.Start) <= 0 &&
		(len(r.End) == 0 || len(o.End) > 0 && bytes.Compare(o.End, r.End) <= 0)
}

// Overlaps reports whether some key is in both ranges.
func (r Range) Overlaps(o Range) bool { return !r.Intersect(o).Empty() }

// Intersect returns the keys that are in both ranges.
func (r Range) Intersect(o Range) Range {
	if bytes.Compare(o.Start, r.Start) > 0 {
		r.Start = o.Start
	}
	if len(o.End) > 0 && BeforeEnd(o.End, r.End) {
		r.End = o.End
	}
	return r
}

// Hull returns the least range that covers both.
func (r Range) Hull(o Range) Range {
	if bytes.Compare(o.Start, r.Start) < 0 {
		r.Start = o.Start
	}
	r.End = LaterEnd(r.End, o.End)
	return r
}

// LaterEnd returns the greater of two exclusive bounds.
func LaterEnd(a, b []byte) []byte {
	if len(b) == 0 || !BeforeEnd(b, a) {
		return b
	}
	return a
}

// EndReaches reports whether a range with this end leaves no gap before key.
func EndReaches(end, key []byte) bool { return len(end) == 0 || bytes.Compare(key, end) <= 0 }

// Value is the result of reading one key.
type Value struct {
	Found bool   `msg:"f"`
	Data  []byte `msg:"d"`
}

// Pair is one row of a scan.
type Pair struct {
	Key   []byte `msg:"k"`
	Value []byte `msg:"v"`
}

// Query describes a scan. A Limit of zero means none.
type Query struct {
	Range    Range `msg:"r"`
	Limit    int   `msg:"l"`
	Reverse  bool  `msg:"b"`
	KeysOnly bool  `msg:"k"`
}

// Page is a bounded part of a scan: every row of Covered, which begins where
// the query does.
type Page struct {
	Pairs   []Pair `msg:"p"`
	Covered Range  `msg:"c"`
}

// Through returns the part of the query's range that is scanned up to and
// including key.
func (q Query) Through(key []byte) Range {
	if q.Reverse {
		return Range{Start: key, End: q.Range.End}
	}
	return Range{Start: q.Range.Start, End: Next(key)}
}

// After returns the query that continues q after p, and whether any is left.
func (q Query) After(p Page) (Query, bool) {
	if q.Limit > 0 {
		q.Limit -= len(p.Pairs)
		if q.Limit <= 0 {
			return q, false
		}
	}
	if p.Covered.Covers(q.Range) {
		return q, false
	}
	if q.Reverse {
		q.Range.End = p.Covered.Start
	} else {
		q.Range.Start = p.Covered.End
	}
	return q, true
}
