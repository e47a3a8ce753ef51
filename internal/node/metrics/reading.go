package metrics

import (
	"net/http"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/kvd-db/kvd/internal/cluster/health"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// maxScrapes bounds the readings being taken at once.
const maxScrapes = 8

// Reading is a node's state at one moment.
type Reading struct {
	// DiskTotal is zero if the file system does not say.
	DiskFree, DiskTotal uint64
	// CertificateExpiry is zero without certificates.
	CertificateExpiry time.Time
	// CertificateRefused says that the certificate files have changed, and cannot be used.
	CertificateRefused bool

	// Status is nil, and the rest is zero, until the node belongs to a cluster.
	Status *wire.StatusReply
	Self   txn.NodeID
	// InDoubt transactions await their coordinator, and External ones their caller.
	InDoubt, External Backlog
	// LongestLockWait is the longest of the waits for a lock that have not ended.
	LongestLockWait time.Duration
	Elections       uint64
	// Lag is the most entries that each follower lacks, in the groups that Self leads.
	Lag                 map[txn.NodeID]uint64
	DataBytes, LogBytes uint64
}

// Backlog describes prepared transactions on the shards that a node leads.
type Backlog struct {
	Count     int
	OldestAge time.Duration
}

// Handler serves a registry of its own, and calls read for each scrape.
func Handler(recorder *Recorder, read func() Reading) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(recorder.collectors()...)
	registry.MustRegister(reader(read), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	// The Go collector leaves this counter out, because it is always zero. Queries may still name it.
	registry.MustRegister(prometheus.NewCounter(prometheus.CounterOpts{
		Name: "go_memstats_lookups_total",
		Help: "Pointer lookups, which the Go runtime does not count. Always 0.",
	}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes})
}

// reader is an unchecked collector: which series it has depends on the node's state.
type reader func() Reading

func (reader) Describe(chan<- *prometheus.Desc) {}

func (read reader) Collect(ch chan<- prometheus.Metric) {
	r := read()
	out := series(ch)
	if r.DiskTotal > 0 {
		out.gauge("kvd_disk_free_bytes", "Free space on the file system of the data directory.", float64(r.DiskFree))
		out.gauge("kvd_disk_size_bytes", "The size of that file system.", float64(r.DiskTotal))
	}
	if !r.CertificateExpiry.IsZero() {
		out.gauge("kvd_certificate_expiry_timestamp_seconds", "When this node's certificate ends, or an intermediate or CA that it depends on.", float64(r.CertificateExpiry.Unix()))
		out.flag("kvd_certificate_refused", "1 while this node cannot use its changed certificate files, and keeps the previous ones.", r.CertificateRefused)
	}
	if r.Status == nil {
		return
	}
	out.gauge("kvd_data_bytes", "Disk space that keys and their versions take.", float64(r.DataBytes))
	out.gauge("kvd_log_bytes", "Disk space that the Raft log takes.", float64(r.LogBytes))
	out.gauge("kvd_in_doubt_transactions", "Prepared transactions that wait for their coordinator.", float64(r.InDoubt.Count))
	out.gauge("kvd_in_doubt_oldest_age_seconds", "The age of the oldest of those.", r.InDoubt.OldestAge.Seconds())
	out.gauge("kvd_held_transactions", "Prepared transactions that wait for their caller.", float64(r.External.Count))
	out.gauge("kvd_held_oldest_age_seconds", "The age of the oldest of those.", r.External.OldestAge.Seconds())
	out.gauge("kvd_lock_wait_oldest_age_seconds", "How long the oldest request has waited that is still queued for a lock.", r.LongestLockWait.Seconds())
	out.counter("kvd_elections_won_total", "Times that this node became the leader of a group.", r.Elections)
	lag := prometheus.NewDesc("kvd_replica_lag_entries", "The most entries that a follower lacks, in any group that this node leads.", []string{"follower"}, nil)
	for node, entries := range r.Lag {
		out <- prometheus.MustNewConstMetric(lag, prometheus.GaugeValue, float64(entries), strconv.FormatUint(uint64(node), 10))
	}
	report := health.Of(r.Status)
	for _, n := range report.Nodes {
		if n.ID == r.Self && n.Live {
			out.ownNode(n)
		}
	}
	out.groups(report.Groups, r.Self)
	out.gauge("kvd_nodes", "Nodes in the cluster.", float64(len(report.Nodes)))
	out.gauge("kvd_unreachable_nodes", "Nodes that do not answer this one.", float64(len(report.Down)))
	out.gauge("kvd_under_replicated_groups", "Groups with fewer live replicas than the replication factor.", float64(len(report.UnderReplicated)))
	out.gauge("kvd_differing_groups", "Groups whose replicas were found to differ, and have not agreed since.", float64(len(report.Differing)))
	out.gauge("kvd_time_ahead_seconds", "How far timestamps are ahead of the majority's clock.", r.Status.TimeAhead.Seconds())
	out.gauge("kvd_shards", "Shards in the cluster.", float64(len(r.Status.Shards)))
}

type series chan<- prometheus.Metric

func (out series) gauge(name, help string, value float64) {
	out <- prometheus.MustNewConstMetric(prometheus.NewDesc(name, help, nil, nil), prometheus.GaugeValue, value)
}

// flag is a gauge that is 1 or 0.
func (out series) flag(name, help string, set bool) {
	value := 0.0
	if set {
		value = 1
	}
	out.gauge(name, help, value)
}

func (out series) counter(name, help string, value uint64) {
	out <- prometheus.MustNewConstMetric(prometheus.NewDesc(name, help, nil, nil), prometheus.CounterValue, float64(value))
}

func (out series) ownNode(n health.Node) {
	out.flag("kvd_disk_low", "1 while this node's disk is so full that puts are refused.", n.DiskLow)
	out.gauge("kvd_clock_skew_seconds", "How far this node's clock is ahead of the majority's.", n.ClockSkew.Seconds())
	out.gauge("kvd_open_transactions", "Transactions that are open on this node.", float64(n.Open))
	out.counter("kvd_disk_syncs_total", "Calls of fsync.", n.Counters.Syncs)
	out.counter("kvd_refused_requests_total", "Client requests that were turned away as overload.", n.Counters.Refused)
	out.counter("kvd_replica_quarantines_total", "Times that a replica on this node held wrong data, and stopped serving to be refilled.", n.Counters.Quarantines)
}

func (out series) groups(groups []health.Group, self txn.NodeID) {
	var led, leaderless, moving, locks, waiting int
	for _, g := range groups {
		if len(g.Target) > 0 {
			moving++
		}
		switch g.Leader {
		case 0:
			leaderless++
		case self:
			led++
			locks += g.Load.Locks
			waiting += g.Load.Waiting
		}
	}
	out.gauge("kvd_led_groups", "Groups that this node leads.", float64(led))
	out.gauge("kvd_leaderless_groups", "Groups for which this node can reach no leader.", float64(leaderless))
	out.gauge("kvd_moving_groups", "Groups whose replicas are being moved.", float64(moving))
	out.gauge("kvd_locks", "Locked keys and ranges, on the shards that this node leads.", float64(locks))
	out.gauge("kvd_waiting_transactions", "Transactions that are queued for one of those locks.", float64(waiting))
}
