package grpcapi

// ClusterHeader is the metadata, or HTTP header, with which a caller pins a cluster.
const ClusterHeader = clusterHeader

// Status gives an error of another transport the code and reason that it would have here.
func Status(err error) error { return toStatus(err) }
