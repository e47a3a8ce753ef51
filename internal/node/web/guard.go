package web

import (
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"strings"

	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/txn"
)

const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// guard finds out who is asking, and keeps the pages of other sites out. A
// browser lends any page its place on loopback and its client certificate, so:
//
//  1. Host must be ours. Otherwise a site could point its own name at this
//     address, and be of the same origin.
//  2. Origin and Sec-Fetch-Site, which a page cannot forge, must be ours or absent.
//  3. The API takes only JSON, which a page cannot send elsewhere without a
//     preflight. None is ever granted.
type guard struct {
	certs *certs.Store
	names []string
	next  http.Handler
}

func newGuard(config Config, next http.Handler) *guard {
	g := &guard{certs: config.Certs, names: []string{"localhost"}, next: next}
	if machine, err := os.Hostname(); err == nil {
		g.names = append(g.names, hostOf(machine))
	}
	for _, address := range config.Addresses {
		g.names = append(g.names, hostOf(address))
	}
	return g
}

func hostOf(address string) string {
	return strings.TrimSuffix(strings.ToLower((&url.URL{Host: address}).Hostname()), ".")
}

func (g *guard) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Content-Security-Policy", contentPolicy)
	header.Set("Cross-Origin-Resource-Policy", "same-origin")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Cache-Control", "no-store")
	var err error
	switch {
	case !g.knowsHost(r):
		err = txn.Denied.Errorf("this node is not known as %.80q; use an IP address, or a host from --http, --listen or --advertise", r.Host)
	case foreign(r):
		err = txn.Denied.Errorf("a page from another origin cannot use this port")
	case g.certs != nil:
		var p certs.Principal
		if p, err = g.certs.Principal(r.TLS); err != nil {
			header.Set("Connection", "close") // a new handshake may bring a renewed certificate
			err = txn.Denied.Errorf("%v", err)
		}
		r = r.WithContext(certs.NewContext(r.Context(), p))
	}
	if err != nil {
		refuse(w, r, http.StatusForbidden, err)
		return
	}
	g.next.ServeHTTP(w, r)
}

// knowsHost accepts any IP address, since no site can rebind one, and the name
// of a TLS handshake, which a browser has checked against the node's certificate.
// Health checkers often send no Host at all, and browsers always do.
func (g *guard) knowsHost(r *http.Request) bool {
	host := hostOf(r.Host)
	_, err := netip.ParseAddr(host)
	isIP := err == nil
	namedInHandshake := r.TLS != nil && host == hostOf(r.TLS.ServerName)
	return isIP || namedInHandshake || r.Host == "" || slices.Contains(g.names, host)
}

// foreign reports whether a page from another origin has caused the request.
func foreign(r *http.Request) bool {
	own := "http://" + r.Host
	if r.TLS != nil {
		own = "https://" + r.Host
	}
	if slices.ContainsFunc(r.Header.Values("Origin"), func(origin string) bool { return !strings.EqualFold(origin, own) }) {
		return true
	}
	switch r.Header.Get("Sec-Fetch-Site") {
	case "", "none", "same-origin":
		return false
	}
	// A link to the dashboard may be followed, because the linking page learns nothing.
	followsLink := r.Method == http.MethodGet && r.URL.Path == "/" && r.Header.Get("Sec-Fetch-Dest") == "document"
	return !followsLink
}
