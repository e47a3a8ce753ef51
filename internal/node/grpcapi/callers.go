package grpcapi

import (
	"context"
	"errors"
	"net"
	"sync"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/peer"

	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/rpc"
)

// Credentials lets a gRPC server see who is behind each connection of an
// rpc.Listener, which has already done any TLS handshake.
func Credentials() credentials.TransportCredentials {
	return listenerCredentials{insecure.NewCredentials()}
}

type listenerCredentials struct {
	credentials.TransportCredentials
}

type authInfo struct{ principal certs.Principal }

func (authInfo) AuthType() string { return "kvd" }

func (s listenerCredentials) Clone() credentials.TransportCredentials { return s }

func (listenerCredentials) ServerHandshake(conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	accepted, ok := conn.(*rpc.Conn)
	if !ok {
		return nil, nil, errors.New("the connection did not come from an rpc.Listener")
	}
	return conn, authInfo{accepted.Principal()}, nil
}

// principal is who makes a call, by gRPC or by a transport that says so in ctx.
func principal(ctx context.Context) certs.Principal {
	if p, ok := peer.FromContext(ctx); ok {
		if info, ok := p.AuthInfo.(authInfo); ok {
			return info.principal
		}
	}
	return certs.FromContext(ctx)
}

// keptCallers is how many clients are kept while they are not in use.
const keptCallers = 256

// callers gives each principal a client of its own. All that such a client sends, in
// the background too, is in that principal's name, so the API has no rights itself.
type callers struct {
	mu      sync.Mutex
	clients map[certs.Principal]*sharedClient
}

type sharedClient struct {
	*client.Client
	users int
}

// borrow returns the client of ctx's principal, and the function that gives it back.
func (c *callers) borrow(ctx context.Context, node rpc.Caller) (*client.Client, func(), error) {
	who := principal(ctx)
	c.mu.Lock()
	defer c.mu.Unlock()
	shared := c.clients[who]
	if shared == nil {
		named := rpc.CallerFunc(func(ctx context.Context, req rpc.Request) ([]byte, error) {
			return node.Call(certs.NewContext(ctx, who), req)
		})
		opened, err := client.Open(ctx, []string{"this node"},
			client.Settings{Dial: client.Local(named), RetryFor: retryTimeout, MaxGetBytes: MaxMessageBytes})
		if err != nil {
			return nil, nil, err
		}
		if c.clients == nil {
			c.clients = make(map[certs.Principal]*sharedClient)
		}
		shared = &sharedClient{Client: opened}
		c.clients[who] = shared
	}
	shared.users++
	return shared.Client, func() { c.giveBack(who, shared) }, nil
}

func (c *callers) giveBack(who certs.Principal, shared *sharedClient) {
	c.mu.Lock()
	shared.users--
	surplus := shared.users == 0 && len(c.clients) > keptCallers
	if surplus {
		delete(c.clients, who)
	}
	c.mu.Unlock()
	if surplus {
		_ = shared.Close() // Only an OnClose can fail, and these clients have none.
	}
}

func (c *callers) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, shared := range c.clients {
		_ = shared.Close()
	}
}
