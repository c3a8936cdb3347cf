// Package plugin is `kubectl cache`.
package plugin

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"
	"k8s.io/client-go/tools/clientcmd"
)

type plugin struct {
	kubeconfig clientcmd.ClientConfig
	output     string
}

// New returns the plugin's root command.
func New() *cobra.Command {
	rules, overrides := clientcmd.NewDefaultClientConfigLoadingRules(), &clientcmd.ConfigOverrides{}
	p := &plugin{kubeconfig: clientcmd.NewNonInteractiveDeferredLoadingClientConfig(rules, overrides)}
	root := &cobra.Command{
		Use: "kubectl-cache", Short: "Look at a cache tier, and read, write and invalidate its keys",
		Annotations: map[string]string{cobra.CommandDisplayNameAnnotation: "kubectl cache"},
		PersistentPreRunE: func(*cobra.Command, []string) error {
			if p.output != "" && p.output != "json" {
				return fmt.Errorf("-o takes only json, not %q", p.output)
			}
			return nil
		},
	}
	root.PersistentFlags().StringVar(&rules.ExplicitPath, clientcmd.RecommendedConfigPathFlag, "",
		"Path to the kubeconfig file")
	names := clientcmd.RecommendedConfigOverrideFlags("")
	names.ClusterOverrideFlags.APIServer.ShortName = "s"
	clientcmd.BindOverrideFlags(overrides, root.PersistentFlags(), names)
	root.PersistentFlags().StringVarP(&p.output, "output", "o", "", "json, for programs")
	_ = root.RegisterFlagCompletionFunc("output",
		cobra.FixedCompletions([]string{"json"}, cobra.ShellCompDirectiveNoFileComp))
	for _, command := range []*cobra.Command{
		p.newStatus(), p.newTop(), p.newGet(), p.newSet(), p.newInvalidate(), p.newExplain(), p.newAdvise(),
	} {
		command.ValidArgsFunction = p.completeTier
		root.AddCommand(command)
	}
	return root
}

func (p *plugin) completeTier(
	command *cobra.Command, args []string, typed string,
) ([]string, cobra.ShellCompDirective) {
	var names []string
	if c, err := p.connect(); err == nil && len(args) == 0 {
		tiers, _ := c.tiers(command.Context()) // a completion has nowhere to show an error
		for _, tier := range tiers {
			if strings.HasPrefix(tier.Name, typed) {
				names = append(names, tier.Name)
			}
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

// show prints value under -o json, and otherwise what text writes, with its tabs aligned.
func show[T any](p *plugin, out io.Writer, value T, text func(io.Writer)) error {
	if p.output == "json" {
		encoded, err := json.MarshalIndent(value, "", "  ")
		if err == nil {
			_, err = fmt.Fprintf(out, "%s\n", printableJSON(encoded))
		}
		return err
	}
	table := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	text(table)
	return table.Flush()
}
