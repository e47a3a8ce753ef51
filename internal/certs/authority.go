package certs

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"time"

	"github.com/kvd-db/kvd/txn"
)

const (
	authorityKeyFile = "ca.key"
	// backdating lets a machine whose clock is behind use a new certificate.
	backdating = time.Hour
)

var (
	safeName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._@-]{0,63}$`)
	hostName = regexp.MustCompile(`^(\*\.)?[A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63})*$`)
)

// Authority is a CA in a directory. It gives each holder a subdirectory.
type Authority struct {
	dir    string
	bundle []byte
	roots  []*x509.Certificate // of the bundle
	// signer is the first certificate of the bundle, with its key.
	signer tls.Certificate
}

// NewAuthority makes a CA in dir, which must not hold one.
func NewAuthority(dir string, lifetime time.Duration) (*Authority, error) {
	template, err := newTemplate("kvd CA "+rand.Text()[:8], lifetime)
	if err != nil {
		return nil, err
	}
	template.IsCA = true
	template.MaxPathLenZero = true
	template.KeyUsage = x509.KeyUsageCertSign
	key, keyPEM, err := newKey()
	if err != nil {
		return nil, err
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	err = writeAuthority(dir, keyPEM, certificatePEM(der))
	if errors.Is(err, os.ErrExist) {
		return nil, txn.Invalid.Errorf("%q already holds a CA, which is never overwritten; choose another directory", dir)
	} else if err != nil {
		return nil, err
	}
	return OpenAuthority(dir)
}

// writeAuthority writes both files of a CA or neither, and replaces no file.
func writeAuthority(dir string, key, cert []byte) error {
	keyPath := filepath.Join(dir, authorityKeyFile)
	if err := publish(keyPath, key, secret, os.Link); err != nil {
		return err
	}
	if err := publish(filepath.Join(dir, BundleFile), cert, public, os.Link); err != nil {
		return errors.Join(err, os.Remove(keyPath))
	}
	return nil
}

// OpenAuthority loads the CA in dir.
func OpenAuthority(dir string) (*Authority, error) {
	bundle, bundleErr := os.ReadFile(filepath.Join(dir, BundleFile))
	key, keyErr := os.ReadFile(filepath.Join(dir, authorityKeyFile))
	if err := errors.Join(bundleErr, keyErr); errors.Is(err, os.ErrNotExist) {
		return nil, txn.Invalid.Errorf("%q holds no %s and %s; make them with 'kvd certs ca'", dir, BundleFile, authorityKeyFile)
	} else if err != nil {
		return nil, err
	}
	var roots []*x509.Certificate
	signer, err := tls.X509KeyPair(bundle, key)
	if err == nil {
		roots, err = parseCertificates(bundle)
	}
	if err != nil {
		return nil, txn.Invalid.Errorf("%s in %q must begin with the certificate of %s: %v", BundleFile, dir, authorityKeyFile, err)
	}
	return &Authority{dir: dir, bundle: bundle, roots: roots, signer: signer}, nil
}

// Issued describes a certificate that was just written.
type Issued struct {
	Principal
	Dir     string
	Expires time.Time
}

// Issue makes the directory of a new holder. The hosts are the names and
// addresses, besides loopback, by which browsers and the like know a node.
func (a *Authority) Issue(p Principal, hosts []string, lifetime time.Duration) (Issued, error) {
	if err := a.checkNew(p); err != nil {
		return Issued{}, err
	}
	if p.Role == Node {
		hosts = append([]string{ServerName, "localhost", "127.0.0.1", "::1"}, hosts...)
	}
	key, keyPEM, err := newKey()
	if err != nil {
		return Issued{}, err
	}
	cert, expires, err := a.sign(p, hosts, key.Public(), lifetime)
	if err != nil {
		return Issued{}, err
	}
	dir := filepath.Join(a.dir, p.Name)
	return Issued{p, dir, expires}, a.writeHolder(dir, keyPEM, cert)
}

// writeHolder makes a holder's directory, which appears whole or not at all.
func (a *Authority) writeHolder(dir string, key, cert []byte) (err error) {
	draft, err := os.MkdirTemp(a.dir, ".new-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(draft)) }()
	if err := publish(filepath.Join(draft, KeyFile), key, secret, os.Rename); err != nil {
		return err
	}
	if err := a.install(draft, cert); err != nil {
		return err
	}
	return os.Rename(draft, dir)
}

func checkName(name string) error {
	if !safeName.MatchString(name) {
		return txn.Invalid.Errorf("%.80q cannot be a name; use up to 64 letters, digits and . _ @ -, starting with a letter or digit", name)
	}
	return nil
}

func (a *Authority) checkNew(p Principal) error {
	if err := checkName(p.Name); err != nil {
		return err
	}
	if err := p.check(); err != nil {
		return err
	}
	entries, err := os.ReadDir(a.dir)
	for _, entry := range entries {
		if entry.Name() == p.Name {
			return txn.Invalid.Errorf("%q exists; use 'kvd certs renew', or remove it to start over with a new key", filepath.Join(a.dir, p.Name))
		}
		if _, other, err := a.issuedTo(entry.Name()); err == nil && other.Owner() == p.Owner() {
			return txn.Invalid.Errorf("%s and %s would own each other's transactions; choose another name", p.Name, entry.Name())
		}
	}
	return err
}

func (a *Authority) issuedTo(name string) (*x509.Certificate, Principal, error) {
	data, err := os.ReadFile(filepath.Join(a.dir, name, CertFile))
	if err != nil {
		return nil, Principal{}, err
	}
	chain, err := parseCertificates(data)
	if err != nil {
		return nil, Principal{}, err
	}
	p, err := principalOf(chain[0])
	return chain[0], p, err
}

// Renew signs a holder's certificate anew, with the same rights and hosts. The
// key stays, so a reader never meets a pair that does not match.
func (a *Authority) Renew(name string, lifetime time.Duration) (Issued, error) {
	if err := checkName(name); err != nil {
		return Issued{}, err
	}
	old, p, err := a.issuedTo(name)
	if err != nil {
		return Issued{}, txn.Invalid.Errorf("cannot renew %s: %v", name, err)
	}
	// If the holder has moved to another CA, a renewal by this CA would cut the
	// holder off from its cluster.
	signedOld := func(root *x509.Certificate) bool { return old.CheckSignatureFrom(root) == nil }
	if !slices.ContainsFunc(a.roots, signedOld) {
		return Issued{}, txn.Invalid.Errorf("cannot renew %s: the CA in %q did not sign its certificate; name the one that did with --ca-dir", name, a.dir)
	}
	hosts := old.DNSNames
	for _, ip := range old.IPAddresses {
		hosts = append(hosts, ip.String())
	}
	cert, expires, err := a.sign(p, hosts, old.PublicKey, lifetime)
	if err != nil {
		return Issued{}, err
	}
	dir := filepath.Join(a.dir, name)
	return Issued{p, dir, expires}, a.install(dir, cert)
}

func (a *Authority) install(dir string, cert []byte) error {
	if err := publish(filepath.Join(dir, BundleFile), a.bundle, public, os.Rename); err != nil {
		return err
	}
	return publish(filepath.Join(dir, CertFile), cert, public, os.Rename)
}

func (a *Authority) sign(p Principal, hosts []string, key crypto.PublicKey, lifetime time.Duration) ([]byte, time.Time, error) {
	template, err := newTemplate(p.Name, lifetime)
	if err != nil {
		return nil, time.Time{}, err
	}
	end := a.signer.Leaf.NotAfter
	if time.Now().After(end) {
		return nil, time.Time{}, txn.Invalid.Errorf("the CA in %q expired at %s; make a new one", a.dir, end.Format(time.RFC3339))
	}
	if template.NotAfter.After(end) {
		template.NotAfter = end
	}
	template.URIs = []*url.URL{p.uri()}
	template.KeyUsage = x509.KeyUsageDigitalSignature
	template.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}
	if p.Role == Node {
		template.ExtKeyUsage = append(template.ExtKeyUsage, x509.ExtKeyUsageServerAuth)
	}
	for _, host := range hosts {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else if hostName.MatchString(host) {
			template.DNSNames = append(template.DNSNames, host)
		} else {
			return nil, time.Time{}, txn.Invalid.Errorf("%.80q is not a host name or an IP address; leave out any port", host)
		}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, a.signer.Leaf, key, a.signer.PrivateKey)
	return certificatePEM(der), template.NotAfter, err
}

func newTemplate(name string, lifetime time.Duration) (*x509.Certificate, error) {
	if lifetime < time.Second {
		return nil, txn.Invalid.Errorf("the lifetime is %v; it must be at least 1s", lifetime)
	}
	now := time.Now().UTC().Truncate(time.Second)
	return &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, NotBefore: now.Add(-backdating), NotAfter: now.Add(lifetime), BasicConstraintsValid: true,
	}, nil
}

// newKey uses P-256, which browsers and every gRPC library accept.
func newKey() (*ecdsa.PrivateKey, []byte, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return key, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), err
}

func certificatePEM(der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
}

const (
	secret os.FileMode = 0o600
	public os.FileMode = 0o644
)

// publish writes a temporary file, and then calls name to put it at path. Pass
// os.Rename to replace an existing file, or os.Link to fail if there is one.
func publish(path string, data []byte, mode os.FileMode, name func(from, to string) error) error {
	f, err := os.CreateTemp(filepath.Dir(path), ".new-")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(f.Name()) }() // it is gone after a rename
	_, err = f.Write(data)
	if err == nil {
		err = f.Chmod(mode)
	}
	if err == nil {
		err = f.Sync()
	}
	err = errors.Join(err, f.Close())
	if err != nil {
		return fmt.Errorf("writing %s: %w", path, err)
	}
	return name(f.Name(), path)
}
