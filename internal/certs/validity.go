package certs

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"
)

// errOutOfDate marks a certificate that is not valid now, and may be valid at
// another time or by another clock.
var errOutOfDate = errors.New("check this machine's clock, or renew the certificate")

// verify checks a holder's chain as the other end of a connection will, and
// returns when the chain expires.
func (id *identity) verify(chain []*x509.Certificate, asNode bool) (time.Time, error) {
	options := x509.VerifyOptions{Roots: id.pool, Intermediates: poolOf(chain[1:]), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
	paths, err := chain[0].Verify(options)
	if err != nil {
		if dates := checkDates(chain, id.roots); dates != nil {
			return time.Time{}, dates
		}
		return time.Time{}, fmt.Errorf("%s is not valid under %s: %w", CertFile, BundleFile, err)
	}
	if asNode && id.principal.Role == Node {
		options.DNSName, options.KeyUsages = ServerName, []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
		if paths, err = chain[0].Verify(options); err != nil {
			return time.Time{}, fmt.Errorf("clients would refuse %s: a node's needs the DNS name %s and the server key usage: %w", CertFile, ServerName, err)
		}
	}
	return latestEnd(paths), nil
}

// latestEnd is when the last path stops being valid. A path ends with the first
// of its certificates to expire, which can be an intermediate or the CA.
func latestEnd(paths [][]*x509.Certificate) (end time.Time) {
	for _, path := range paths {
		first := slices.MinFunc(path, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) })
		if first.NotAfter.After(end) {
			end = first.NotAfter
		}
	}
	return end
}

// checkDates names a certificate of the chain, or its CA, that is not valid now.
func checkDates(chain, roots []*x509.Certificate) error {
	concerned := slices.Clone(chain)
	for _, root := range roots {
		if chain[len(chain)-1].CheckSignatureFrom(root) == nil {
			concerned = append(concerned, root)
		}
	}
	now := time.Now()
	for _, cert := range concerned {
		name := cert.Subject.CommonName
		if now.Before(cert.NotBefore) {
			return fmt.Errorf("the certificate of %.64q is not valid until %s; %w", name, cert.NotBefore.Format(time.RFC3339), errOutOfDate)
		}
		if now.After(cert.NotAfter) {
			return fmt.Errorf("the certificate of %.64q expired at %s; %w", name, cert.NotAfter.Format(time.RFC3339), errOutOfDate)
		}
	}
	return nil
}
