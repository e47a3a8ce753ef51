package rpc

// Empty is the request or reply that says nothing.
type Empty struct{}
