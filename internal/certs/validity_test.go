package certs

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/txn"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// The places in a chain.
const (
	root = iota
	intermediate
	leaf
)

// install writes a node's directory as another CA would, with an intermediate. It
// lets change adjust the certificate at place, and returns that certificate.
func install(t *testing.T, dir string, place int, change func(*x509.Certificate)) *x509.Certificate {
	var chain []*x509.Certificate
	var signer *ecdsa.PrivateKey
	for i, name := range []string{"root", "intermediate", "leaf"} {
		template, err := newTemplate(name, 24*time.Hour)
		must(t, err)
		if i == leaf {
			template.DNSNames, template.URIs = []string{ServerName}, []*url.URL{Principal{Role: Node}.uri()}
			template.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth, x509.ExtKeyUsageServerAuth}
		} else {
			template.IsCA, template.KeyUsage = true, x509.KeyUsageCertSign
		}
		if i == place {
			change(template)
		}
		key, keyPEM, err := newKey()
		must(t, err)
		must(t, os.WriteFile(filepath.Join(dir, KeyFile), keyPEM, 0o600))
		parent := template
		if i == root {
			signer = key
		} else {
			parent = chain[i-1]
		}
		der, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), signer)
		must(t, err)
		cert, err := x509.ParseCertificate(der)
		must(t, err)
		chain = append(chain, cert)
		signer = key
	}
	must(t, os.WriteFile(filepath.Join(dir, BundleFile), certificatePEM(chain[root].Raw), 0o600))
	must(t, os.WriteFile(filepath.Join(dir, CertFile), slices.Concat(certificatePEM(chain[leaf].Raw), certificatePEM(chain[intermediate].Raw)), 0o600))
	return chain[place]
}

func unchanged(*x509.Certificate) {}

func TestANodeRefusesACertificateThatClientsWould(t *testing.T) {
	clientsOnly := func(c *x509.Certificate) { c.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth} }
	for name, c := range map[string]struct {
		place  int
		change func(*x509.Certificate)
	}{
		"no name":                     {leaf, func(c *x509.Certificate) { c.DNSNames = []string{"n1.example.com"} }},
		"no server use":               {leaf, clientsOnly},
		"an intermediate for clients": {intermediate, clientsOnly},
	} {
		t.Run(name, func(t *testing.T) {
			var log bytes.Buffer
			dir := t.TempDir()
			install(t, dir, leaf, unchanged)
			store, err := OpenNode(dir, slog.New(slog.NewTextHandler(&log, nil)))
			must(t, err)
			good := store.current.Load()
			install(t, dir, c.place, c.change)
			store.Reload()
			store.Reload()
			if store.current.Load() != good || !store.Refused() || strings.Count(log.String(), "level=ERROR") != 1 || !strings.Contains(log.String(), "clients would refuse") {
				t.Errorf("refused is %v, and the log has: %s", store.Refused(), &log)
			}
			if _, err := OpenNode(dir, nil); !errors.Is(err, txn.Invalid) {
				t.Errorf("a start got %v", err)
			}
			install(t, dir, leaf, unchanged)
			store.Reload()
			if store.current.Load() == good || store.Refused() {
				t.Error("good files were not taken up afterwards")
			}
		})
	}
}

func TestTheEarliestEndOfTheChainCounts(t *testing.T) {
	for _, place := range []int{root, intermediate, leaf} {
		dir := t.TempDir()
		brief := install(t, dir, place, func(c *x509.Certificate) { c.NotAfter = time.Now().Add(time.Hour) })
		store, err := OpenNode(dir, nil)
		must(t, err)
		if !store.Expiry().Equal(brief.NotAfter) {
			t.Errorf("the %s ends at %v, and the expiry is %v", brief.Subject.CommonName, brief.NotAfter, store.Expiry())
		}
	}
}

func TestALateClockHeals(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, place := range []int{root, intermediate, leaf} {
			dir := t.TempDir()
			install(t, dir, leaf, unchanged)
			running, err := OpenNode(dir, nil)
			must(t, err)
			early := install(t, dir, place, func(c *x509.Certificate) { c.NotBefore = time.Now().Add(time.Hour) })
			running.Reload()
			_, err = OpenNode(dir, nil)
			if !errors.Is(err, txn.Unavailable) || !strings.Contains(err.Error(), early.Subject.CommonName+`" is not valid until`) || !running.Refused() {
				t.Errorf("a start got %v", err)
			}
			time.Sleep(time.Hour)
			running.Reload()
			if _, err := OpenNode(dir, nil); err != nil || running.Refused() {
				t.Errorf("an hour later, a start got %v, and refused is %v", err, running.Refused())
			}
		}
	})
}
