package compat

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/kvd-db/kvd/api"
)

var extend = flag.Bool("extend", false, "add what is new to testdata/surface.txt")

const (
	module      = "github.com/kvd-db/kvd/"
	surfaceFile = "testdata/surface.txt"
)

func TestSurfaceOnlyGrows(t *testing.T) {
	text, err := os.ReadFile(surfaceFile)
	must(t, err)
	promised := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
	present := slices.Concat(goSurface(t, "kv", "kv/kvtest", "embedded", "api"), protoSurface(api.File_kvd_proto))
	for _, line := range without(promised, present) {
		t.Errorf("removed or changed: %s", line)
	}
	added := without(present, promised)
	if *extend {
		all := slices.Sorted(slices.Values(slices.Concat(promised, added)))
		must(t, os.WriteFile(surfaceFile, []byte(strings.Join(all, "\n")+"\n"), 0o644))
	} else if len(added) > 0 {
		t.Errorf("not yet promised; if they are meant for good, run this with -extend:\n%s", strings.Join(added, "\n"))
	}
}

func without(lines, others []string) []string {
	return slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return slices.Contains(others, line) })
}

func goSurface(t *testing.T, names ...string) (lines []string) {
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) {
		file, err := exec.CommandContext(t.Context(), "go", "list", "-export", "-f", "{{.Export}}", path).Output()
		if err != nil {
			return nil, err
		}
		return os.Open(strings.TrimSpace(string(file)))
	})
	for _, name := range names {
		pkg, err := compiled.Import(module + name)
		must(t, err)
		for _, declared := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(declared); object.Exported() {
				lines = append(lines, describe(name+"."+declared, object)...)
			}
		}
	}
	return lines
}

func describe(name string, object types.Object) []string {
	switch object := object.(type) {
	case *types.Const:
		return []string{fmt.Sprintf("const %s %s = %s", name, spell(object.Type()), object.Val())}
	case *types.TypeName:
		return describeType(name, object.Type())
	default:
		return []string{name + " " + spell(object.Type())}
	}
}

func describeType(name string, t types.Type) (lines []string) {
	receiver := types.Type(types.NewPointer(t))
	switch under := t.Underlying().(type) {
	case *types.Struct:
		lines = append(lines, "type "+name+" struct")
		for field := range under.Fields() {
			if field.Exported() {
				lines = append(lines, fmt.Sprintf("field %s.%s %s", name, field.Name(), spell(field.Type())))
			}
		}
	case *types.Interface:
		lines = append(lines, "type "+name+" interface")
		receiver = t
	case *types.Signature:
		lines = append(lines, "type "+name+" func") // an option, which callers cannot write themselves
	default:
		lines = append(lines, "type "+name+" "+spell(under))
	}
	for method := range types.NewMethodSet(receiver).Methods() {
		if method.Obj().Exported() {
			lines = append(lines, fmt.Sprintf("method %s.%s %s", name, method.Obj().Name(), spell(method.Type())))
		}
	}
	return lines
}

// spell leaves out the names of parameters, which no caller depends on.
func spell(t types.Type) string {
	signature, ok := t.(*types.Signature)
	if !ok {
		return types.TypeString(t, (*types.Package).Name)
	}
	list := func(tuple *types.Tuple) string {
		var parts []string
		for v := range tuple.Variables() {
			parts = append(parts, spell(v.Type()))
		}
		return strings.Join(parts, ", ")
	}
	variadic := ""
	if signature.Variadic() {
		variadic = "..."
	}
	return fmt.Sprintf("func(%s%s) (%s)", list(signature.Params()), variadic, list(signature.Results()))
}

func protoSurface(file protoreflect.FileDescriptor) []string {
	lines := protoTypes(file.Messages(), file.Enums())
	for i := range file.Services().Len() {
		methods := file.Services().Get(i).Methods()
		for k := range methods.Len() {
			m := methods.Get(k)
			lines = append(lines, fmt.Sprintf("proto rpc %s %s stream=%t -> %s stream=%t",
				m.FullName(), m.Input().FullName(), m.IsStreamingClient(), m.Output().FullName(), m.IsStreamingServer()))
		}
	}
	return lines
}

func protoTypes(messages protoreflect.MessageDescriptors, enums protoreflect.EnumDescriptors) (lines []string) {
	for i := range enums.Len() {
		values := enums.Get(i).Values()
		for k := range values.Len() {
			lines = append(lines, fmt.Sprintf("proto value %s = %d", values.Get(k).FullName(), values.Get(k).Number()))
		}
	}
	for i := range messages.Len() {
		m := messages.Get(i)
		lines = append(lines, "proto message "+string(m.FullName()))
		lines = append(lines, protoTypes(m.Messages(), m.Enums())...)
		for k := range m.Fields().Len() {
			f := m.Fields().Get(k)
			lines = append(lines, fmt.Sprintf("proto field %s = %d %s %s presence=%t", f.FullName(), f.Number(), f.Cardinality(), kindOf(f), f.HasPresence()))
		}
	}
	return lines
}

func kindOf(f protoreflect.FieldDescriptor) string {
	switch {
	case f.Message() != nil:
		return string(f.Message().FullName())
	case f.Enum() != nil:
		return string(f.Enum().FullName())
	}
	return f.Kind().String()
}
