package access_test

import (
	"context"
	"encoding/base64"
	"errors"
	"io"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/dynamicpb"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/node/access"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// needs is what a request asks of a caller who is not an admin.
type needs uint8

const (
	anyone needs = 0
	ownKey needs = 1 << iota
	ownID
	writeRole
	noPrefix
	adminRole
)

// target is what a request is about.
type target struct {
	key []byte
	id  txn.ID
}

func (a target) span() txn.Range  { return txn.Prefix(a.key) }
func (a target) step() *wire.Step { return &wire.Step{ID: a.id} }
func (a target) writing(w txn.Write) *wire.Step {
	return &wire.Step{ID: a.id, Writes: []txn.Write{w}}
}

// tryAll makes a request as p with each kind of key and id that matters to it.
// send reports whether it was denied.
func (w world) tryAll(p certs.Principal, n needs, begin func(owner certs.Principal) txn.ID, name string, send func(target) bool) {
	w.Helper()
	for _, foreign := range []needs{anyone, ownKey, ownID} {
		if n&foreign != foreign {
			continue
		}
		a, owner := target{key: w.freshKey(prefix)}, p
		if foreign == ownKey {
			a.key = w.freshKey("other/")
		}
		if foreign == ownID {
			owner = stranger
		}
		if n&ownID != 0 {
			a.id = begin(owner)
		}
		want := !p.IsAdmin() && (n&adminRole != 0 || n&writeRole != 0 && p.Role == certs.ReadOnly ||
			(n&noPrefix != 0 || foreign == ownKey) && p.Prefix != "" || foreign == ownID)
		if denied := send(a); denied != want {
			w.Errorf("%s by %s, on key %q and a transaction of %s: denied is %v, want %v", name, p.Name, a.key, owner.Name, denied, want)
		}
	}
}

// beginner opens transactions as p or as the stranger.
func (w world) beginner(p certs.Principal) func(certs.Principal) txn.ID {
	links := map[certs.Principal]rpc.Caller{p: w.link(p), stranger: w.link(stranger)}
	return func(owner certs.Principal) txn.ID {
		reply, err := wire.Begin.Call(w.ctx, links[owner], &wire.BeginRequest{ReadOnly: p.Role == certs.ReadOnly})
		w.ok(err)
		return reply.ID
	}
}

type linkRow struct {
	method rpc.MethodID
	needs  needs
	// body is nil for an empty request.
	body func(target) codec.Message
}

func linkRows() []linkRow {
	get := func(a target, s wire.Source) codec.Message { return &wire.GetRequest{Source: s, Keys: [][]byte{a.key}} }
	scan := func(a target, s wire.Source) codec.Message {
		return &wire.ScanRequest{Source: s, Query: txn.Query{Range: a.span()}}
	}
	const change = ownKey | ownID | writeRole
	return []linkRow{
		{wire.Hello.ID, anyone, nil},
		{wire.Init.ID, adminRole, nil},
		{wire.Status.ID, noPrefix, nil},
		{wire.Check.ID, adminRole, nil},
		{wire.Split.ID, adminRole, nil},
		{wire.Merge.ID, adminRole, nil},
		{wire.Move.ID, adminRole, nil},
		{wire.Drain.ID, adminRole, nil},
		{wire.KeepAlive.ID, anyone, nil},
		{wire.Snapshot.ID, anyone, nil},
		{wire.Routes.ID, anyone, nil},
		{wire.Prepared.ID, anyone, nil},
		{wire.Transactions.ID, adminRole, nil},
		{wire.Begin.ID, writeRole, nil},
		{wire.Begin.ID, writeRole, func(target) codec.Message { return &wire.BeginRequest{Optimistic: true} }},
		{wire.Begin.ID, anyone, func(target) codec.Message { return &wire.BeginRequest{ReadOnly: true} }},
		{wire.Get.ID, ownKey, func(a target) codec.Message { return get(a, wire.Source{}) }},
		{wire.Get.ID, ownKey | ownID, func(a target) codec.Message { return get(a, wire.Source{Step: a.step()}) }},
		{wire.Get.ID, change, func(a target) codec.Message { return get(a, wire.Source{Step: a.step(), ForUpdate: true}) }},
		{wire.Get.ID, change, func(a target) codec.Message {
			return get(target{key: []byte(prefix)}, wire.Source{Step: a.writing(put(a.key))})
		}},
		{wire.Get.ID, ownKey | ownID, func(a target) codec.Message {
			return &wire.GetRequest{Source: wire.Source{Step: a.step()}, Keys: [][]byte{[]byte(prefix), a.key}}
		}},
		{wire.Scan.ID, ownKey, func(a target) codec.Message { return scan(a, wire.Source{At: 1}) }},
		{wire.Scan.ID, ownKey | ownID, func(a target) codec.Message { return scan(a, wire.Source{Step: a.step()}) }},
		{wire.Scan.ID, change, func(a target) codec.Message { return scan(a, wire.Source{Step: a.step(), ForUpdate: true}) }},
		{wire.Scan.ID, noPrefix, func(target) codec.Message {
			return &wire.ScanRequest{Source: wire.Source{At: 1}, Query: txn.Query{Range: txn.Range{Start: []byte(prefix)}}}
		}},
		{wire.Write.ID, change, func(a target) codec.Message { return a.writing(put(a.key)) }},
		{wire.Write.ID, change, func(a target) codec.Message { return a.writing(txn.Write{Op: txn.Add, Key: a.key}) }},
		{wire.Write.ID, change, func(a target) codec.Message {
			return a.writing(txn.Write{Op: txn.Delete, Key: a.key, Conditions: &txn.Conditions{Exists: true}})
		}},
		{wire.Write.ID, change, func(a target) codec.Message {
			return a.writing(txn.Write{Op: txn.DeleteRange, Key: a.key, End: a.span().End})
		}},
		{wire.Write.ID, ownID | writeRole | noPrefix, func(a target) codec.Message { return a.writing(txn.Write{Op: txn.DeleteRange, Key: a.key}) }},
		{wire.Write.ID, ownID | writeRole, func(a target) codec.Message { return a.writing(txn.Write{Op: txn.Savepoint, Key: []byte("any")}) }},
		{wire.Commit.ID, ownID, func(a target) codec.Message { return &wire.CommitRequest{Step: *a.step()} }},
		{wire.Commit.ID, change, func(a target) codec.Message { return &wire.CommitRequest{Step: *a.writing(put(a.key))} }},
		{wire.Rollback.ID, ownID, func(a target) codec.Message { return &wire.RollbackRequest{ID: a.id} }},
		{wire.Resolve.ID, ownID, func(a target) codec.Message { return &wire.ResolveRequest{ID: a.id, Hint: []byte("elsewhere")} }},
		{wire.DecidePrepared.ID, ownID | writeRole, func(a target) codec.Message { return &wire.DecidePreparedRequest{ID: a.id} }},
		{wire.LayoutVersion.ID, adminRole, nil},
		{31, adminRole, nil}, // a method that the rules have never heard of
	}
}

func TestEveryWireMethodHasARow(t *testing.T) {
	files, err := filepath.Glob("../../wire/*.go")
	if err != nil {
		t.Fatal(err)
	}
	methods := 0
	for _, file := range files {
		source, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		for _, m := range regexp.MustCompile(`(\w+) += rpc\.NewMethod\[.*\]\((\w+)\)`).FindAllStringSubmatch(string(source), -1) {
			methods++
			if !slices.ContainsFunc(linkRows(), func(r linkRow) bool { return strconv.Itoa(int(r.method)) == m[2] }) {
				t.Errorf("wire.%s needs a row in linkRows that says who may call it", m[1])
			}
		}
	}
	if methods == 0 {
		t.Error("no methods were found")
	}
}

func TestEveryMethodAgainstEveryRoleOnALink(t *testing.T) {
	t.Parallel()
	w := newWorld(t, node.Tuning{})
	for _, p := range everyRole {
		link, begin := w.link(p), w.beginner(p)
		for i, row := range linkRows() {
			w.tryAll(p, row.needs, begin, "row "+strconv.Itoa(i), func(a target) bool {
				req := rpc.Request{Header: rpc.Header{Method: row.method}, Body: codec.Encode(&rpc.Empty{})}
				if row.body != nil {
					req.Body = codec.Encode(row.body(a))
				}
				_, err := link.Call(w.ctx, req)
				if errors.Is(err, txn.Internal) {
					t.Errorf("row %d by %s: %v", i, p.Name, err)
				}
				return errors.Is(err, txn.Denied)
			})
		}
	}
}

func TestNoCertificateMeansNoRights(t *testing.T) {
	guard := access.Guard(rpc.CallerFunc(func(context.Context, rpc.Request) ([]byte, error) { return nil, nil }))
	for id := range 256 {
		if _, err := guard.Call(t.Context(), rpc.Request{Header: rpc.Header{Method: rpc.MethodID(id)}}); !errors.Is(err, txn.Denied) {
			t.Errorf("method %d gave %v", id, err)
		}
	}
}

// apiRows holds requests in JSON for each method of kvd.proto.
func apiRows() map[protoreflect.Name]map[string]needs {
	const (
		change = ownKey | writeRole
		id     = `"transaction_id":"$id"`
		span   = `"range":{"start":"$key","end":"$end"}`
	)
	both := func(fields string, n needs) map[string]needs {
		return map[string]needs{fields: n, fields + "," + id: n | ownID}
	}
	reads := func(fields string) map[string]needs {
		rows := both(fields, ownKey)
		rows[fields+`,"for_update":true,`+id] = change | ownID
		return rows
	}
	savepoint := map[string]needs{`"name":"any",` + id: ownID | writeRole}
	return map[protoreflect.Name]map[string]needs{
		"Get": reads(`"key":"$key"`), "GetMany": reads(`"keys":["$key"]`), "Scan": reads(span),
		"Put": both(`"key":"$key"`, change), "Delete": both(`"key":"$key"`, change), "Add": both(`"key":"$key"`, change),
		"DeleteRange":  both(span, change),
		"CommitWrites": both(`"writes":[{"put":{"key":"$key"}}]`, change),
		"Begin":        {``: writeRole, `"read_only":true`: anyone},
		"Commit":       {id: ownID}, "Rollback": {id: ownID}, "Resolve": {id: ownID}, "Prepare": {id: ownID},
		"Savepoint": savepoint, "RollbackToSavepoint": savepoint, "ReleaseSavepoint": savepoint,
		"ListPrepared": {``: anyone}, "Status": {``: noPrefix},
		"Init": {``: adminRole}, "Check": {``: adminRole}, "ListTransactions": {``: adminRole},
		"SplitShard": {``: adminRole}, "MergeShards": {``: adminRole}, "MoveReplica": {`"from_node":1,"to_node":2`: adminRole},
		"DrainNode": {``: adminRole}, "RemoveNode": {``: adminRole}, "CancelDrain": {``: adminRole},
	}
}

// transport sends a request of kvd.proto, and reports whether it was denied.
type transport func(method protoreflect.MethodDescriptor, path, request string) bool

func (w world) overGRPC(p certs.Principal) transport {
	conn := w.grpc(p)
	w.ok(errOf(healthpb.NewHealthClient(conn).Check(w.ctx, &healthpb.HealthCheckRequest{}, grpc.WaitForReady(true))))
	return func(method protoreflect.MethodDescriptor, path, request string) bool {
		req := dynamicpb.NewMessage(method.Input())
		w.ok(protojson.Unmarshal([]byte(request), req))
		// Each scan here fits in one message.
		s := status.Convert(conn.Invoke(w.ctx, path, req, dynamicpb.NewMessage(method.Output())))
		denied := s.Code() == codes.PermissionDenied
		if s.Code() == codes.Internal || s.Code() == codes.Unimplemented || denied && !strings.Contains(s.Proto().String(), "PERMISSION_DENIED") {
			w.Errorf("%s by %s: %v", path, p.Name, s)
		}
		return denied
	}
}

func (w world) overHTTP(p certs.Principal) transport {
	web := &http.Client{Transport: &http.Transport{TLSClientConfig: w.store(p).ClientConfig()}}
	w.Cleanup(web.CloseIdleConnections)
	return func(_ protoreflect.MethodDescriptor, path, request string) bool {
		req, err := http.NewRequestWithContext(w.ctx, http.MethodPost, "https://"+w.node.HTTPAddress()+path, strings.NewReader(request))
		w.ok(err)
		req.Header.Set("Content-Type", "application/json")
		reply, err := web.Do(req)
		w.ok(err)
		body, err := io.ReadAll(reply.Body)
		w.ok(errors.Join(err, reply.Body.Close()))
		denied := reply.StatusCode == http.StatusForbidden
		if denied != strings.Contains(string(body), "PERMISSION_DENIED") {
			w.Errorf("%s by %s: %s %s", path, p.Name, reply.Status, body)
		}
		return denied
	}
}

func TestEveryMethodAgainstEveryRoleOnTheAPI(t *testing.T) {
	t.Parallel()
	for name, connect := range map[string]func(world, certs.Principal) transport{"gRPC": world.overGRPC, "HTTP": world.overHTTP} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, node.Tuning{})
			for _, p := range everyRole {
				send, begin := connect(w, p), w.beginner(p)
				services := api.File_kvd_proto.Services()
				for i := range services.Len() {
					for j, methods := 0, services.Get(i).Methods(); j < methods.Len(); j++ {
						w.tryMethod(p, methods.Get(j), begin, send)
					}
				}
			}
		})
	}
}

func (w world) tryMethod(p certs.Principal, method protoreflect.MethodDescriptor, begin func(certs.Principal) txn.ID, send transport) {
	rows, path := apiRows()[method.Name()], "/"+string(method.Parent().FullName())+"/"+string(method.Name())
	if len(rows) == 0 {
		w.Fatalf("%s needs a row in apiRows that says who may call it", path)
	}
	if method.Name() == "CommitWrites" && p.Role == certs.ReadOnly {
		// It finds a read-only id invalid before it asks the node, so make one without the flag.
		begin = func(owner certs.Principal) txn.ID { return txn.NewID(1, 1, txn.Traits{Owner: owner.Owner()}) }
	}
	for _, fields := range slices.Sorted(maps.Keys(rows)) {
		w.tryAll(p, rows[fields], begin, path+" "+fields, func(a target) bool {
			text := base64.StdEncoding.EncodeToString
			return send(method, path, strings.NewReplacer("$key", text(a.key), "$end", text(a.span().End), "$id", a.id.String()).Replace("{"+fields+"}"))
		})
	}
}
