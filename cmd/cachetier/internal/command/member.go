package command

import (
	"errors"
	"io"
	"os"
	"os/exec"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/cachetier/cachetier/cmd/cachetier/internal/child"
	"github.com/cachetier/cachetier/internal/member"
	"github.com/cachetier/cachetier/internal/tier/plan"
)

func newMember() *cobra.Command {
	options := member.Options{Attributes: child.Attributes()}
	var modules, inCluster bool
	command := &cobra.Command{
		Use: "member [-- REDIS ARGUMENTS]", Short: "Be a pod of a managed Redis in mode Sentinel or Cluster",
		Hidden: true, Args: cobra.ArbitraryArgs,
		RunE: func(command *cobra.Command, args []string) error {
			options.Args = args
			if modules {
				options.Args = member.WithModules(args, member.ModuleFolder)
			}
			if inCluster {
				return member.RunInCluster(command.Context(), options)
			}
			return member.Run(command.Context(), options)
		},
	}
	flags := command.Flags()
	flags.IntVar(&options.Index, "index", 0, "which of the members this is")
	flags.BoolVar(&inCluster, "cluster", false, "be a node of a Cluster")
	flags.StringVar(&options.PodIP, "pod-ip", "", "where the Cluster's nodes and clients reach this one")
	flags.StringVar(&options.ConfigDir, "config-dir", plan.MountPath, "folder of the files that the operator mounts")
	flags.StringVar(&options.WorkDir, "work-dir", ".", "a writable folder")
	flags.StringVar(&options.Bind, "bind", "", "the one address to listen on")
	flags.Int64Var(&options.MaxBytes, "max-bytes", 0, "the most that Redis may hold in this pod")
	flags.BoolVar(&modules, "modules", false, "load the modules that the Redis image bundles")
	logFlags(command, "json", &options.Log)
	command.AddCommand(&cobra.Command{
		Use: "install FILE", Short: "Copy this program to where a Redis image can run it", Args: cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error { return copySelf(args[0]) },
	}, &cobra.Command{
		Use: "redis -- REDIS ARGUMENTS", Short: "Become redis-server, with the modules that the Redis image bundles",
		RunE: func(_ *cobra.Command, args []string) error { return becomeRedis(args) },
	})
	return command
}

func becomeRedis(args []string) error {
	path, err := exec.LookPath("redis-server")
	if err != nil {
		return err
	}
	argv := append([]string{"redis-server"}, member.WithModules(args, member.ModuleFolder)...)
	return syscall.Exec(path, argv, os.Environ())
}

func copySelf(target string) error {
	path, err := os.Executable()
	if err != nil {
		return err
	}
	from, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = from.Close() }()
	to, err := os.OpenFile(target, os.O_CREATE|os.O_TRUNC|os.O_WRONLY, 0o755)
	if err != nil {
		return err
	}
	_, err = io.Copy(to, from)
	return errors.Join(err, to.Close())
}
