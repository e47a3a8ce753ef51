package replica

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/hashicorp/go-hclog"
)

// raftLogger passes raft's log to the node's, at debug level. Raft reports each
// failed message as an error; what an operator needs is logged by kvd itself.
type raftLogger struct {
	hclog.Logger
	to *slog.Logger
}

func newRaftLogger(to *slog.Logger) hclog.Logger { return raftLogger{hclog.NewNullLogger(), to} }

func (l raftLogger) Info(msg string, args ...any)  { l.log(msg, args) }
func (l raftLogger) Warn(msg string, args ...any)  { l.log(msg, args) }
func (l raftLogger) Error(msg string, args ...any) { l.log(msg, args) }

func (l raftLogger) log(msg string, args []any) {
	if l.to.Enabled(context.Background(), slog.LevelDebug) {
		l.to.Debug("raft: "+msg, "detail", fmt.Sprint(args))
	}
}
