package certs

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/binary"
	"fmt"
	"net/url"

	"github.com/kvd-db/kvd/txn"
)

// Role is what the holder of a certificate may do. The zero role may do nothing.
type Role string

// The roles. A node may do all that an admin may.
const (
	ReadOnly  Role = "read-only"
	ReadWrite Role = "read-write"
	Admin     Role = "admin"
	Node      Role = "node"
)

const (
	uriScheme = "kvd"
	// maxPrefixBytes keeps a certificate small enough for a handshake.
	maxPrefixBytes = 1024
)

// Principal is the holder of a certificate.
type Principal struct {
	Name string
	Role Role
	// Prefix, if set, confines the holder to the keys that begin with it. An admin has
	// none.
	Prefix string
}

// IsAdmin reports whether p may do everything that a client can.
func (p Principal) IsAdmin() bool { return p.Role == Admin || p.Role == Node }

// Owner returns the tag that marks the ids of p's transactions. The tag stays the
// same when a certificate is renewed. It changes with the role or the prefix, so
// that nobody inherits a transaction that they could not have run.
func (p Principal) Owner() txn.Owner {
	if p == (Principal{}) {
		return 0
	}
	sum := sha256.Sum256([]byte(p.Name + "\x00" + string(p.Role) + "\x00" + p.Prefix))
	return max(txn.Owner(binary.BigEndian.Uint32(sum[:])), 1)
}

func (p Principal) check() error {
	switch {
	case p.Name == "":
		return txn.Invalid.Errorf("the certificate has no common name")
	case !p.IsAdmin() && p.Role != ReadWrite && p.Role != ReadOnly:
		return txn.Invalid.Errorf("%.32q is not a role; choose admin, read-write or read-only", p.Role)
	case p.IsAdmin() && p.Prefix != "":
		return txn.Invalid.Errorf("the role %s cannot be confined to a prefix; choose read-write or read-only", p.Role)
	case len(p.Prefix) > maxPrefixBytes:
		return txn.Invalid.Errorf("the prefix is %d bytes; the limit is %d", len(p.Prefix), maxPrefixBytes)
	}
	return nil
}

func (p Principal) uri() *url.URL {
	uri := &url.URL{Scheme: uriScheme, Opaque: string(p.Role)}
	if p.Prefix != "" {
		uri.RawQuery = url.Values{"prefix": {p.Prefix}}.Encode()
	}
	return uri
}

// principalOf returns the holder of a certificate. It refuses a URI that it does
// not fully understand, since the unknown part could be a restriction.
func principalOf(cert *x509.Certificate) (Principal, error) {
	var found []*url.URL
	for _, uri := range cert.URIs {
		if uri.Scheme == uriScheme {
			found = append(found, uri)
		}
	}
	if len(found) != 1 {
		return Principal{}, fmt.Errorf("the certificate of %.64q must name one role, in a URI such as kvd:read-only", cert.Subject.CommonName)
	}
	uri := found[0]
	query, err := url.ParseQuery(uri.RawQuery)
	p := Principal{Name: cert.Subject.CommonName, Role: Role(uri.Opaque), Prefix: query.Get("prefix")}
	if len(query["prefix"]) == 1 && p.Prefix != "" {
		delete(query, "prefix")
	}
	if err != nil || len(query) > 0 || uri.Fragment != "" {
		return Principal{}, fmt.Errorf("the certificate of %.64q has a URI that is not of the form kvd:ROLE?prefix=PREFIX", p.Name)
	}
	if err := p.check(); err != nil {
		return Principal{}, err
	}
	return p, nil
}

type principalKey struct{}

// NewContext returns a context whose requests are made by p.
func NewContext(ctx context.Context, p Principal) context.Context {
	return context.WithValue(ctx, principalKey{}, p)
}

// FromContext returns who makes the request, or the zero Principal.
func FromContext(ctx context.Context) Principal {
	p, _ := ctx.Value(principalKey{}).(Principal)
	return p
}
