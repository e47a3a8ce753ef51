package certs

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/txn"
)

// The files of a holder's directory.
const (
	BundleFile = "ca.crt"
	CertFile   = "tls.crt"
	KeyFile    = "tls.key"
)

// ServerName is in every node's certificate, and is what peers and clients
// verify in place of an address. Nodes can therefore move.
const ServerName = "kvd-node"

// Store holds the latest usable certificates from a holder's directory. It reads
// the files again for each handshake, so a renewal needs no restart.
type Store struct {
	dir     string
	asNode  bool
	logger  *slog.Logger
	current atomic.Pointer[identity]

	mu      sync.Mutex // held to reload
	refusal string     // why the files cannot be used, or empty if they are in use
}

// files is the contents of a holder's three files.
type files struct{ bundle, cert, key string }

// identity is a holder's files, parsed and verified.
type identity struct {
	files     files
	principal Principal
	pair      tls.Certificate
	roots     []*x509.Certificate
	pool      *x509.CertPool
	expires   time.Time
}

// Open loads a holder's directory. Reloads are logged to logger, which may be nil.
func Open(dir string, logger *slog.Logger) (*Store, error) {
	return open(&Store{dir: dir, logger: logger})
}

// OpenNode is Open for a node, whose certificate must also be valid for a server.
// If only the dates are wrong, it fails with Unavailable, because a later start
// may succeed.
func OpenNode(dir string, logger *slog.Logger) (*Store, error) {
	return open(&Store{dir: dir, logger: logger, asNode: true})
}

func open(s *Store) (*Store, error) {
	if s.logger == nil {
		s.logger = slog.New(slog.DiscardHandler)
	}
	id, err := s.load(nil)
	if err != nil {
		code := txn.Invalid
		if s.asNode && errors.Is(err, errOutOfDate) {
			code = txn.Unavailable
		}
		return nil, code.Errorf("cannot use the certificates in %q: %v", s.dir, err)
	}
	s.current.Store(id)
	return s, nil
}

// load reads and verifies the files. It returns old if they have not changed.
func (s *Store) load(old *identity) (*identity, error) {
	var contents []string
	for _, name := range []string{BundleFile, CertFile, KeyFile} {
		data, err := os.ReadFile(filepath.Join(s.dir, name))
		if errors.Is(err, os.ErrNotExist) {
			return nil, fmt.Errorf("there is no %s; name a directory that 'kvd certs node' or 'kvd certs client' made", name)
		} else if err != nil {
			return nil, err
		}
		contents = append(contents, string(data))
	}
	f := files{bundle: contents[0], cert: contents[1], key: contents[2]}
	if old != nil && old.files == f {
		return old, nil
	}
	id, err := parse(f, s.asNode)
	if err == nil && old != nil && (old.principal.Role == Node) != (id.principal.Role == Node) {
		return nil, errors.New("the certificates of a node and of a client cannot replace each other")
	}
	return id, err
}

func parse(f files, asNode bool) (_ *identity, err error) {
	id := &identity{files: f}
	if id.roots, err = parseCertificates([]byte(f.bundle)); err != nil {
		return nil, fmt.Errorf("%s: %w", BundleFile, err)
	}
	chain, err := parseCertificates([]byte(f.cert))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", CertFile, err)
	}
	if id.pair, err = tls.X509KeyPair([]byte(f.cert), []byte(f.key)); err != nil {
		return nil, fmt.Errorf("%s: %w", KeyFile, err)
	}
	if id.principal, err = principalOf(chain[0]); err != nil {
		return nil, err
	}
	id.pool = poolOf(id.roots)
	if id.expires, err = id.verify(chain, asNode); err != nil {
		return nil, err
	}
	return id, nil
}

func poolOf(certs []*x509.Certificate) *x509.CertPool {
	pool := x509.NewCertPool()
	for _, cert := range certs {
		pool.AddCert(cert)
	}
	return pool
}

// parseCertificates parses one or more PEM certificates. It refuses a file that
// ends in the middle of a certificate.
func parseCertificates(data []byte) (certs []*x509.Certificate, _ error) {
	for len(certs) == 0 || len(bytes.TrimSpace(data)) > 0 {
		var block *pem.Block
		block, data = pem.Decode(data)
		if block == nil {
			return nil, errors.New("it is cut off, or is not PEM")
		}
		cert, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, err
		}
		certs = append(certs, cert)
	}
	return certs, nil
}

// Reload takes up the directory's files if they have changed and fit together.
func (s *Store) Reload() {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.current.Load()
	id, err := s.load(old)
	if err != nil {
		if s.refusal != err.Error() {
			s.refusal = err.Error()
			s.logger.Error("the changed certificates cannot be used; keeping the previous ones", "dir", s.dir, "error", err, "expires", old.expires)
		}
		return
	}
	s.refusal = ""
	if id != old {
		s.current.Store(id)
		s.logger.Info("loaded new certificates", "dir", s.dir, "expires", id.expires)
	}
}

// Self is the holder of the store's own certificate.
func (s *Store) Self() Principal { return s.current.Load().principal }

// Expiry returns when the store's own certificate expires, or a certificate above
// it in the chain if that is earlier.
func (s *Store) Expiry() time.Time { return s.current.Load().expires }

// Refused reports whether the files that were last read could not be used.
func (s *Store) Refused() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.refusal != ""
}

// ServerConfig demands a client certificate with a role, and offers the given
// ALPN protocols. It follows changes of the files.
func (s *Store) ServerConfig(protocols ...string) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: protocols,
		GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
			s.Reload()
			id := s.current.Load()
			return &tls.Config{
				MinVersion: tls.VersionTLS13, NextProtos: protocols, SessionTicketsDisabled: true,
				Certificates: []tls.Certificate{id.pair}, ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: id.pool,
				VerifyConnection: func(state tls.ConnectionState) error {
					_, err := s.Principal(&state)
					return err
				},
			}, nil
		},
	}
}

// ClientConfig accepts any node of the CA, and nobody else. The result does not
// follow changes of the files, so call ClientConfig for each connection.
func (s *Store) ClientConfig() *tls.Config {
	s.Reload()
	id := s.current.Load()
	return &tls.Config{
		MinVersion: tls.VersionTLS13, RootCAs: id.pool, ServerName: ServerName,
		// The certificate is sent even if the node asks for one from another CA, so
		// that the node's refusal names the cause.
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &id.pair, nil },
		VerifyConnection: func(state tls.ConnectionState) error {
			p, err := s.Principal(&state)
			if err == nil && p.Role != Node {
				err = fmt.Errorf("the certificate of %.64q is not a node's", p.Name)
			}
			if err != nil {
				return &tls.CertificateVerificationError{UnverifiedCertificates: state.PeerCertificates, Err: err}
			}
			return nil
		},
	}
}

// Principal says who is at the other end of a connection. It fails once that
// certificate has expired or its CA has left the bundle, so ask it again for
// as long as the connection lasts.
func (s *Store) Principal(state *tls.ConnectionState) (Principal, error) {
	if state == nil || len(state.VerifiedChains) == 0 {
		return Principal{}, errors.New("no certificate was presented")
	}
	if !s.Trusts(state) {
		return Principal{}, errors.New("the certificate has expired, or its CA is no longer trusted")
	}
	return principalOf(state.PeerCertificates[0])
}

// Trusts reports whether the other end's certificate is still good.
func (s *Store) Trusts(state *tls.ConnectionState) bool {
	roots := s.current.Load().roots
	now := time.Now()
	return slices.ContainsFunc(state.VerifiedChains, func(chain []*x509.Certificate) bool {
		expired := slices.ContainsFunc(chain, func(c *x509.Certificate) bool { return now.After(c.NotAfter) })
		return !expired && slices.ContainsFunc(roots, chain[len(chain)-1].Equal)
	})
}
