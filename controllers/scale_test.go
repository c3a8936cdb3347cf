package controllers_test

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/test/testenv"
)

// BenchmarkConverge times the real program from its start until every tier has its objects and a status.
func BenchmarkConverge(b *testing.B) {
	for _, tiers := range []int{100, 1000} {
		b.Run(fmt.Sprint(tiers, " tiers"), func(b *testing.B) {
			e, c := startAPIServer(b)
			filler := strings.Repeat("x", 20<<10)
			for i := range 5000 {
				// As kubectl leaves them, with the data in an annotation too.
				data := map[string]string{"v": filler}
				testenv.OK(b, c.Create(ctx, &corev1.Secret{StringData: data, ObjectMeta: metav1.ObjectMeta{
					Namespace: "default", Name: fmt.Sprint("unrelated-", i),
					Annotations: map[string]string{corev1.LastAppliedConfigAnnotation: filler},
				}}))
			}
			for i := range tiers {
				tier := parse(b, testenv.Tier(fmt.Sprint("t", i), composite))[0]
				tier.SetNamespace("default")
				testenv.OK(b, c.Create(ctx, tier))
			}
			operator := testenv.NewProcess(b, testenv.Binary(b), "operator",
				"--cache-image=cache:1", "--metrics-addr=0", "--health-addr=0")
			operator.Env = []string{"KUBECONFIG=" + testenv.WriteFile(b, "kubeconfig", string(e.KubeConfig))}
			b.ResetTimer()
			operator.Start()
			for deadline := time.Now().Add(10 * time.Minute); ; time.Sleep(time.Duration(tiers) * 2 * time.Millisecond) {
				var list v1alpha1.CacheTierList
				testenv.OK(b, c.List(ctx, &list, client.InNamespace("default")))
				if !slices.ContainsFunc(list.Items, func(tier v1alpha1.CacheTier) bool { return tier.Status.Binding == nil }) {
					break
				}
				testenv.Equal(b, "overdue", time.Now().After(deadline), false)
			}
			b.StopTimer()
			status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", operator.PID()))
			testenv.OK(b, err)
			peak, _ := strconv.Atoi(regexp.MustCompile(`VmHWM:\s+(\d+)`).FindStringSubmatch(string(status))[1])
			b.ReportMetric(float64(peak)/1024, "peak-MiB")
			b.ReportMetric(float64(b.Elapsed().Milliseconds())/float64(tiers), "ms/tier")
		})
	}
}
