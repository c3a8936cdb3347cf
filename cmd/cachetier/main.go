// Command cachetier is the operator, the cache pod, the local runner and the kubectl plugin.
package main

import (
	"os"

	"github.com/cachetier/cachetier/cmd/cachetier/internal/command"
)

func main() { os.Exit(command.Main(os.Args)) }
