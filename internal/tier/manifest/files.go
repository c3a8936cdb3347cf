package manifest

import (
	"errors"
	"io"
	"iter"
	"os"
	"path/filepath"
	"slices"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
)

type document struct {
	source string
	object *unstructured.Unstructured
}

// documents yields what is in a file, a folder's manifests, or stdin. An error comes with its source.
func documents(path string, stdin io.Reader) iter.Seq2[document, error] {
	return func(yield func(document, error) bool) {
		files, err := expand(path)
		if err != nil {
			yield(document{source: path}, err)
		}
		for _, file := range files {
			source, objects, err := readFile(file, stdin)
			for _, object := range objects {
				if !yield(document{source, object}, nil) {
					return
				}
			}
			if err != nil && !yield(document{source: source}, err) {
				return
			}
		}
	}
}

func expand(path string) ([]string, error) {
	if info, _ := os.Stat(path); path == "-" || info == nil || !info.IsDir() {
		return []string{path}, nil // reading it reports what is wrong
	}
	entries, err := os.ReadDir(path)
	var files []string
	for _, entry := range entries {
		if !entry.IsDir() && slices.Contains([]string{".yaml", ".yml", ".json"}, filepath.Ext(entry.Name())) {
			files = append(files, filepath.Join(path, entry.Name()))
		}
	}
	if err == nil && len(files) == 0 {
		err = errors.New("the folder has no .yaml, .yml or .json file")
	}
	return files, err
}

func readFile(path string, stdin io.Reader) (source string, objects []*unstructured.Unstructured, err error) {
	var data []byte
	if source = path; path == "-" {
		source = "standard input"
		data, err = io.ReadAll(stdin)
	} else {
		data, err = os.ReadFile(path)
	}
	if pathErr, ok := errors.AsType[*os.PathError](err); ok {
		err = pathErr.Err
	}
	if err == nil {
		objects, err = parseStream(data)
	}
	return source, objects, err
}
