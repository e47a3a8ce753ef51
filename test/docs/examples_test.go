package docs

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/protobuf/encoding/prototext"

	"github.com/kvd-db/kvd/api"
)

func wanted(t *testing.T) {
	if !*examples {
		t.Skip("make docs runs the examples")
	}
}

// A line that calls make is only checked to name a target, since some take hours.
func TestShellExamples(t *testing.T) {
	wanted(t)
	top, err := filepath.Abs(root)
	must(t, err)
	for _, p := range pages(t) {
		if script := strings.Join(p.blocks("sh"), ""); script != "" {
			script = regexp.MustCompile(`(?m)^make `).ReplaceAllLiteralString(script, "make -n -C '"+top+"' ")
			t.Run(p.name, func(t *testing.T) { freePorts(t).start(t, strings.ReplaceAll(script, "go run ./cmd/", "bin/"))() })
		}
	}
}

// bank starts the node that the Go and gRPC examples talk to.
func bank(t *testing.T) ports {
	p := freePorts(t)
	p.start(t, "kvd serve & kvctl put alice 100; kvctl put zoe 100")()
	return p
}

const prelude = `package snippets

import ("errors"; "fmt"; "testing"; %q; %q; %q)

var _, _, _, _ = errors.Is, fmt.Print, embedded.Open, kvtest.Start
`

// snippet gives a block the variables that its page takes for granted, and
// fails if it leaves an error in err.
const snippet = `
func Test%d(t *testing.T) {
	ctx, dir := t.Context(), t.TempDir()
	db, err := kv.Open(ctx, []string{"127.0.0.1:7400"})
	if err != nil { t.Fatal(err) }
	defer db.Close()
	_ = dir
	if err := func() error {
		%s
		return errors.Join(err, db.Close())
	}(); err != nil { t.Fatal(%q, err) }
}
`

func TestGoExamples(t *testing.T) {
	wanted(t)
	const module = "github.com/kvd-db/kvd/"
	source := fmt.Appendf(nil, prelude, module+"embedded", module+"kv", module+"kv/kvtest")
	for i, p := range pages(t) {
		for k, block := range p.blocks("go") {
			source = append(source, bank(t).rewrite(fmt.Sprintf(snippet, 100*i+k, block, p.name))...)
		}
	}
	dir := t.TempDir()
	place, err := filepath.Abs("snippets_test.go")
	must(t, err)
	overlay, err := json.Marshal(map[string]map[string]string{"Replace": {place: filepath.Join(dir, "source")}})
	must(t, err)
	must(t, os.WriteFile(filepath.Join(dir, "source"), source, 0o644))
	must(t, os.WriteFile(filepath.Join(dir, "overlay"), overlay, 0o644))
	cmd := exec.CommandContext(t.Context(), "go", "test", "-v", "-count=1", "-vet=off", "-overlay", filepath.Join(dir, "overlay"), "snippets_test.go")
	if output, err := cmd.CombinedOutput(); err != nil || !strings.Contains(string(output), "--- PASS") {
		t.Fatalf("%v\n%s", err, output)
	}
}

func TestProtoExamples(t *testing.T) {
	wanted(t)
	conn, err := grpc.NewClient(bank(t).rewrite("127.0.0.1:7400"), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
	must(t, err)
	defer func() { _ = conn.Close() }()
	for _, p := range pages(t) {
		for _, block := range p.blocks("textproto") {
			var req api.CommitWritesRequest
			must(t, prototext.Unmarshal([]byte(block), &req))
			_, err := api.NewKVClient(conn).CommitWrites(t.Context(), &req)
			must(t, err)
		}
	}
}
