package manifest

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	kjson "k8s.io/apimachinery/pkg/util/json"
	kyaml "k8s.io/apimachinery/pkg/util/yaml"
	"sigs.k8s.io/yaml"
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
		data, _, err = transform.Bytes(unicode.BOMOverride(transform.Nop), data)
	}
	if err != nil {
		return source, nil, err
	}
	if bytes.IndexByte(data, 0) >= 0 {
		return source, nil, errors.New("the file holds NUL bytes: save it as UTF-8, or as UTF-16 with a byte-order mark")
	}
	texts, err := split(data)
	for i, text := range texts {
		object, err := parse(text)
		if err != nil {
			return source, objects, fmt.Errorf("document %d: %w", i+1, err)
		}
		if object != nil {
			objects = append(objects, &unstructured.Unstructured{Object: object})
		}
	}
	return source, objects, err
}

// split cuts a stream of JSON objects, or else of YAML documents.
func split(data []byte) ([][]byte, error) {
	var texts [][]byte
	for decoder := json.NewDecoder(bytes.NewReader(data)); kyaml.IsJSONBuffer(data); {
		var text json.RawMessage
		if err := decoder.Decode(&text); errors.Is(err, io.EOF) {
			return texts, nil
		} else if err != nil {
			break
		}
		texts = append(texts, text)
	}
	texts = nil
	for reader := kyaml.NewYAMLReader(bufio.NewReader(bytes.NewReader(data))); ; {
		text, err := reader.Read()
		if errors.Is(err, io.EOF) {
			return texts, nil
		} else if err != nil {
			return texts, err
		}
		texts = append(texts, text)
	}
}

func parse(text []byte) (map[string]any, error) {
	var err error
	if !json.Valid(text) {
		if text, err = yaml.YAMLToJSON(text); err != nil {
			return nil, err
		}
	}
	var object map[string]any
	if kjson.Unmarshal(text, &object) != nil {
		return nil, errors.New("it is not a mapping with apiVersion and kind")
	}
	return object, nil
}
