package txn

import (
	"math"
	"strconv"
)

//msgp:ignore Sum

// Sum is any number of adds to one key, in constant space. It gives what they
// would give one after another, and fails if any of them would overflow. The
// zero value holds none.
type Sum struct {
	// total is the sum of the deltas, which may have wrapped around.
	total int64
	// lowest and highest bound the results that can be reached without overflow.
	lowest, highest int64
	overflows       bool // whatever the value before
	begun           bool
}

// Plus returns s followed by one more add.
func (s Sum) Plus(delta int64) Sum {
	if !s.begun {
		s = Sum{lowest: math.MinInt64, highest: math.MaxInt64, begun: true}
	}
	if delta >= 0 {
		s.highest = min(s.highest, math.MaxInt64-delta)
	} else {
		s.lowest = max(s.lowest, math.MinInt64-delta)
	}
	s.overflows = s.overflows || s.lowest > s.highest
	s.total += delta
	s.lowest += delta
	s.highest += delta
	return s
}

// Evaluate returns what the adds leave of the key's value before them, or a
// ConditionFailed error.
func (s Sum) Evaluate(key []byte, before Value) (Value, error) {
	if !s.begun {
		return before, nil
	}
	n, err := s.result(key, before)
	if err != nil {
		return Value{}, err
	}
	return numberValue(n), nil
}

func (s Sum) result(key []byte, before Value) (n int64, err error) {
	if before.Found {
		n, err = strconv.ParseInt(string(before.Data), 10, 64)
		if err != nil {
			return 0, unmet(key, "does not hold a decimal 64-bit integer")
		}
	}
	n += s.total
	if s.overflows || n < s.lowest || n > s.highest {
		return 0, unmet(key, "would overflow a 64-bit integer")
	}
	return n, nil
}

func numberValue(n int64) Value { return Value{Found: true, Data: strconv.AppendInt(nil, n, 10)} }
