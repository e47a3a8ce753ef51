package history

import "fmt"

const (
	maxPerKind = 5
	maxQuoted  = 400
)

// Anomaly is something that a correct store cannot do.
type Anomaly struct {
	Kind        string // such as "G-single"
	Explanation string // in words, on one line or several
}

// Anomalies keeps the first few anomalies of each kind, because one bug can
// cause millions.
type Anomalies []Anomaly

// Addf adds an anomaly, unless there are enough of its kind.
func (a *Anomalies) Addf(kind, format string, args ...any) {
	n := 0
	for _, known := range *a {
		if known.Kind == kind {
			n++
		}
	}
	if n < maxPerKind {
		*a = append(*a, Anomaly{Kind: kind, Explanation: fmt.Sprintf(format, args...)})
	}
}

// String names the operation by the index of its invocation, and quotes it.
func (op Op) String() string {
	var value []byte
	if op.Output != nil {
		value = op.Output.AppendEDN(nil)
	}
	if len(value) > maxQuoted {
		value = append(value[:maxQuoted], "..."...)
	}
	return fmt.Sprintf("T%d (%s %s %s, begun at %.3fs)", op.Invoked, op.Outcome, op.F, value, op.Start.Seconds())
}
