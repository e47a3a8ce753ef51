// Package certs makes, loads and interprets the certificates of mutual TLS.
//
// A certificate names its holder, a node or a client, in the common name. It gives
// the holder's rights in one URI:
//
//	kvd:node    kvd:admin    kvd:read-write?prefix=app%2F    kvd:read-only
//
// An Authority writes a directory for each holder, and a Store reads one:
//
//	kvd-certs/
//	    ca.crt  ca.key                    the Authority
//	    n1/  ca.crt  tls.crt  tls.key     a holder's directory
//
// A Store follows changes of its files. If changed files are unusable, it keeps the
// previous certificates.
//
// Read principal.go first. This package only says who a caller is; package
// internal/node/access decides what the caller may do.
package certs
