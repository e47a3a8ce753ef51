// What this test builds runs without the race detector, so once is enough.
//go:build !race

package install_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

const (
	module = "github.com/kvd-db/kvd"
	root   = "../.."
)

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// shell runs commands with extra environment variables.
type shell struct {
	t   *testing.T
	env []string
}

func (s shell) run(dir string, args ...string) (stdout, stderr string) {
	s.t.Helper()
	var out, errs bytes.Buffer
	cmd := exec.CommandContext(s.t.Context(), args[0], args[1:]...)
	cmd.Dir = dir
	cmd.Env = append(os.Environ(), s.env...)
	cmd.Stdout, cmd.Stderr = &out, &errs
	if err := cmd.Run(); err != nil {
		s.t.Fatalf("%s: %v\n%s%s", strings.Join(args, " "), err, &out, &errs)
	}
	return strings.TrimSpace(out.String()), errs.String()
}

func copyFile(from, to string) error {
	data, err := os.ReadFile(from)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(to), 0o755); err != nil {
		return err
	}
	return os.WriteFile(to, data, 0o644)
}

// publish commits the module's sources to a new repository, under the tag.
func publish(s shell, repository, tag string) {
	for _, name := range []string{"go.mod", "go.sum"} {
		ok(s.t, copyFile(filepath.Join(root, name), filepath.Join(repository, name)))
	}
	const listFiles = `{{range .GoFiles}}{{$.ImportPath}}/{{.}}
{{end}}{{range .EmbedFiles}}{{$.ImportPath}}/{{.}}
{{end}}`
	files, _ := shell{t: s.t}.run(root, "go", "list", "-deps", "-f", listFiles, "./api", "./embedded", "./kv", "./cmd/...")
	for file := range strings.SplitSeq(files, "\n") {
		if name, own := strings.CutPrefix(file, module+"/"); own {
			ok(s.t, copyFile(filepath.Join(root, name), filepath.Join(repository, name)))
		}
	}
	s.run(repository, "git", "init", "--quiet")
	s.run(repository, "git", "add", ".")
	s.run(repository, "git", "-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "--quiet", "--message", tag)
	s.run(repository, "git", "tag", tag)
}

// forget takes the version out of the module cache. A private cache would need
// no cleaning, but every dependency would be compiled again from its new path.
func forget(cache, version string) error {
	downloads := filepath.Join(cache, "cache", "download", module, "@v")
	paths, _ := filepath.Glob(filepath.Join(downloads, version+".*"))
	paths = append(paths, filepath.Join(downloads, "list"), filepath.Join(cache, module+"@"+version))
	clones, _ := filepath.Glob(filepath.Join(cache, "cache", "vcs", "*.info"))
	for _, info := range clones {
		if origin, _ := os.ReadFile(info); bytes.Contains(origin, []byte(module)) {
			paths = append(paths, info, strings.TrimSuffix(info, ".info"))
		}
	}
	var errs []error
	for _, path := range paths {
		_ = filepath.WalkDir(path, func(name string, entry fs.DirEntry, err error) error {
			if err == nil && entry.IsDir() {
				err = os.Chmod(name, 0o755) // the go command leaves them read-only
			}
			return err
		}) // RemoveAll reports whatever matters
		errs = append(errs, os.RemoveAll(path))
	}
	return errors.Join(errs...)
}

func TestInstall(t *testing.T) {
	repository, bin, program := t.TempDir(), t.TempDir(), t.TempDir()
	version := fmt.Sprintf("v0.0.1-test%d", time.Now().UnixNano())
	cache, _ := shell{t: t}.run(root, "go", "env", "GOMODCACHE")
	t.Cleanup(func() { ok(t, forget(cache, version)) })
	offline := shell{t, []string{
		"GOPRIVATE=" + module, "GONOPROXY=" + module, "GOPROXY=off", "GOSUMDB=off", "GOWORK=off", "GOBIN=" + bin,
		"GIT_ALLOW_PROTOCOL=file", "GIT_CONFIG_GLOBAL=" + os.DevNull, "GIT_CONFIG_COUNT=1",
		"GIT_CONFIG_KEY_0=url.file://" + repository + ".insteadOf", "GIT_CONFIG_VALUE_0=https://" + module,
	}}
	publish(offline, repository, version)

	offline.run(bin, "go", "install", module+"/cmd/kvd@"+version, module+"/cmd/kvctl@"+version)
	for command, word := range map[string]string{"kvd": "serve", "kvctl": "commit"} {
		if help, _ := offline.run(bin, filepath.Join(bin, command), "--help"); !strings.Contains(help, word) {
			t.Errorf("%s --help does not mention %s:\n%s", command, word, help)
		}
	}

	ok(t, copyFile("testdata/main.go", filepath.Join(program, "main.go")))
	// Starting from kvd's requirements spares the go command from loading the
	// whole module graph, which needs more than a build has downloaded.
	ok(t, copyFile(filepath.Join(root, "go.mod"), filepath.Join(program, "go.mod")))
	offline.run(program, "go", "mod", "edit", "-module", "example.com/program", "-require", module+"@"+version)
	offline.run(program, "go", "build", "-mod=mod", "-o", "program")
	if out, noise := offline.run(program, "./program", "data"); out != "kvd.v1.KV 9" || noise != "" {
		t.Errorf("the program printed %q, and %q on stderr", out, noise)
	}
}
