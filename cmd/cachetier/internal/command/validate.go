package command

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/internal/tier/manifest"
	"github.com/cachetier/cachetier/internal/tier/plan"
)

func fileFlag(command *cobra.Command, paths *[]string) {
	command.Flags().StringArrayVarP(paths, "filename", "f", nil,
		"a manifest, a folder of them, or - for standard input; may be repeated")
	_ = command.MarkFlagRequired("filename") // it fails only for a flag that does not exist
}

func newValidate() *cobra.Command {
	var paths []string
	command := &cobra.Command{
		Use:   "validate -f FILE",
		Short: "Check manifests as the API server would, and follow their references",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			set, err := manifest.Read(paths, command.InOrStdin())
			if err != nil {
				return err
			}
			if len(set.Tiers)+len(set.Channels) == 0 {
				return fmt.Errorf("no CacheTier or InvalidationChannel in %q", paths)
			}
			var problems []error
			verdict := func(kind, namespace, name string, err error, details func() []string) {
				if err != nil {
					problems = append(problems, fmt.Errorf("%s: %s %q: %w", set.Source(kind, namespace, name), kind, name, err))
					return
				}
				fmt.Fprintf(command.OutOrStdout(), "%s %q is valid\n", kind, name)
				for _, line := range details() {
					fmt.Fprintln(command.OutOrStdout(), " ", line)
				}
			}
			for _, tier := range set.Tiers {
				p, err := plan.Resolve(tier, set.In(tier.Namespace))
				verdict(v1alpha1.CacheTierKind, tier.Namespace, tier.Name, err, func() []string {
					return append(p.DescribeLevels(), "channel "+p.Channel.String())
				})
			}
			for _, channel := range set.Channels {
				c, err := plan.ResolveChannel(channel, set.In(channel.Namespace))
				verdict(v1alpha1.InvalidationChannelKind, channel.Namespace, channel.Name, err, func() []string {
					return []string{fmt.Sprintf("%q on %s", c.Name, c.Server)}
				})
			}
			return errors.Join(problems...)
		},
	}
	fileFlag(command, &paths)
	return command
}
