package docs

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var (
	backticked = regexp.MustCompile("`([^`]+)`")
	pathLike   = regexp.MustCompile(`^[\w.-]+(/[\w.-]+)*/?$`)
	sourceFile = regexp.MustCompile(`\w\.(go|md|pml|proto|py)$`)
	testName   = regexp.MustCompile(`^Test[A-Z]\w*$`)
)

// quotedByLine returns the texts in backticks on each line of a page, outside its code blocks.
func (p page) quotedByLine() (lines [][]string) {
	for line := range strings.Lines(fence.ReplaceAllString(p.text, "")) {
		var quoted []string
		for _, match := range backticked.FindAllStringSubmatch(line, -1) {
			quoted = append(quoted, match[1])
		}
		lines = append(lines, quoted)
	}
	return lines
}

// tree lists the repository's files and directories, by their paths from its root.
type tree []string

func readTree(t *testing.T) (all tree) {
	untracked := []string{".git", "bin", "out", "kvd-data"}
	err := fs.WalkDir(os.DirFS(root), ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && slices.Contains(untracked, name):
			return fs.SkipDir
		case name != ".":
			all = append(all, name)
		}
		return nil
	})
	must(t, err)
	return all
}

func readFile(t *testing.T, name string) string {
	text, err := os.ReadFile(path.Join(root, name))
	must(t, err)
	return string(text)
}

// isPath reports whether a text is meant as a path in the repository: it names a source
// file, or lies under a top-level directory. The paths in a data directory do neither.
func (tr tree) isPath(text string) bool {
	top, _, nested := strings.Cut(text, "/")
	return pathLike.MatchString(text) && (sourceFile.MatchString(text) || nested && slices.Contains(tr, top))
}

// stalePaths returns the paths among the quoted texts of one line that do not exist. A
// path may start at the root, or at the directory that the line names first, as in the
// table of packages. A bare file name may be in any directory.
func (tr tree) stalePaths(quoted []string) (stale []string) {
	for _, text := range quoted {
		matches := func(name string) bool {
			return name == path.Clean(text) || name == path.Join(quoted[0], text) || path.Base(name) == text
		}
		if tr.isPath(text) && !slices.ContainsFunc(tr, matches) {
			stale = append(stale, text)
		}
	}
	return stale
}

func TestStalePathsAreFound(t *testing.T) {
	tr := tree{"internal", "shard", "shard/seal.go", "shard/internal", "shard/internal/locks"}
	for line, want := range map[string]string{
		"shard/seal.go shard/ seal.go":         "",
		"shard internal/locks":                 "",
		"log/ /metrics ./kvd-data .proto seal": "",
		"internal/locks":                       "internal/locks",
		"shard/gone.go gone/seal.go gone.go":   "shard/gone.go gone/seal.go gone.go",
	} {
		if got := strings.Join(tr.stalePaths(strings.Fields(line)), " "); got != want {
			t.Errorf("the stale paths in %q are %q, want %q", line, got, want)
		}
	}
}

func TestNamedPathsExist(t *testing.T) {
	tr := readTree(t)
	for _, p := range pages(t) {
		for _, quoted := range p.quotedByLine() {
			for _, name := range tr.stalePaths(quoted) {
				t.Errorf("%s names %s, which is not in the repository", p.name, name)
			}
		}
	}
}

func TestNamedTestsExist(t *testing.T) {
	var source strings.Builder
	for _, name := range readTree(t) {
		if strings.HasSuffix(name, "_test.go") {
			source.WriteString(readFile(t, name))
		}
	}
	for _, p := range pages(t) {
		for _, text := range slices.Concat(p.quotedByLine()...) {
			if testName.MatchString(text) && !strings.Contains(source.String(), "func "+text+"(") {
				t.Errorf("%s names %s, which is not a test", p.name, text)
			}
		}
	}
}

// Each numbered row in CONTRIBUTING.md is a step of a commit, and names the files that
// its functions are in.
func TestTheStepsOfACommitNameRealFunctions(t *testing.T) {
	steps := regexp.MustCompile(`(?m)^\| \d+\. .*$`).FindAllString(readFile(t, "CONTRIBUTING.md"), -1)
	if len(steps) == 0 {
		t.Fatal("CONTRIBUTING.md has no numbered steps")
	}
	for _, quoted := range (page{text: strings.Join(steps, "\n")}).quotedByLine() {
		var source strings.Builder
		for _, text := range quoted {
			if sourceFile.MatchString(text) {
				source.WriteString(readFile(t, text))
			}
		}
		for _, text := range quoted {
			declaration := regexp.MustCompile(`(?m)^func (\(.*?\) )?` + regexp.QuoteMeta(text) + `\b`)
			if !sourceFile.MatchString(text) && !declaration.MatchString(source.String()) {
				t.Errorf("CONTRIBUTING.md names %s, which is not a function in the files of its step: %q", text, quoted)
			}
		}
	}
}
