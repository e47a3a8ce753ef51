package daemon

import (
	"math"
	"net"
	"net/http"
	"net/http/pprof"
	"strconv"

	"github.com/kvd-db/kvd/internal/node"
)

const (
	httpOff        = "off"
	httpPortOffset = 1000
)

// httpConfig interprets --http. The default address is optional, because a port
// that nobody asked for must not keep a node from starting.
func httpConfig(flag, listen string) node.HTTPConfig {
	switch flag {
	case httpOff:
		return node.HTTPConfig{}
	case "":
		return node.HTTPConfig{Listen: defaultHTTP(listen), Optional: true, Profiles: profiles()}
	}
	return node.HTTPConfig{Listen: flag, Profiles: profiles()}
}

// defaultHTTP returns the listen address with httpPortOffset added to its port. If
// the port is zero, not a number or too high for that, the system chooses one. The
// result is empty for a malformed address, which the node reports.
func defaultHTTP(listen string) string {
	host, text, err := net.SplitHostPort(listen)
	if err != nil {
		return ""
	}
	port, err := strconv.Atoi(text)
	if err != nil || port == 0 || port+httpPortOffset > math.MaxUint16 {
		return net.JoinHostPort(host, "0")
	}
	return net.JoinHostPort(host, strconv.Itoa(port+httpPortOffset))
}

func profiles() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/cmdline", pprof.Cmdline)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	return mux
}
