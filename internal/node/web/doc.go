// Package web is a node's HTTP port: the API as JSON, metrics, health checks,
// profiles and the dashboard.
//
// Read routes in server.go first. Every request passes guard.go before it gets there.
// api.go serves the methods of package grpcapi as JSON, and dashboard.go feeds the page
// in assets. connections.go and bodies.go bound what clients can make the node hold.
//
// The tests here call real nodes over HTTP, and cover the metrics too. test/web drives
// the dashboard in a browser.
package web
