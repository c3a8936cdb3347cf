package managed

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	policyv1 "k8s.io/api/policy/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/cachetier/cachetier/controllers/internal/kube"
	"github.com/cachetier/cachetier/controllers/internal/objects"
	"github.com/cachetier/cachetier/controllers/internal/redisadmin"
	"github.com/cachetier/cachetier/internal/tier/credentials"
	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/sentinel"
)

// creationDelay is how long a set usually takes to get its pod.
const creationDelay = 3 * time.Second

type observer struct {
	*kube.Scope
	Wanted
	last lastSeen
}

// glance reads the cache and the Secrets, and asks no Redis.
func (o observer) glance() (State, error) {
	s, err := o.readObjects(o.Client)
	return s, cmp.Or(err, o.readSecrets(&s, false))
}

// observe reads the API server, and asks every pod.
func (o observer) observe() (State, error) {
	s, err := o.readObjects(o.Live)
	if err := cmp.Or(err, o.readSecrets(&s, true), o.readUsers(&s)); err != nil {
		return s, err
	}
	if o.IsManagedCluster() {
		if err := o.readShardBudgets(&s); err != nil {
			return s, err
		}
	}
	s.Fresh = objects.RedisLogin{Password: rand.Text(), Members: rand.Text()}
	if o.TLS != nil || o.runsMembers() {
		s.Fresh.Cert, s.Fresh.Key, err = objects.NewRedisCertificate(plan.Host(o.Namespace, o.ID))
	}
	login := s.login(o.Wanted)
	var asking sync.WaitGroup
	for set := range s.Pods {
		pod, member := s.running(set), slices.Index(memberNames(o.ID), set)
		if pod != nil && (member >= 0 || o.IsManagedCluster()) {
			asking.Go(func() { o.askMember(pod) })
		}
		if pod != nil && member < plan.MemberServers {
			asking.Go(func() { o.askRedis(pod, login) })
		}
	}
	if o.hasLostPod(s) {
		asking.Go(func() { s.Vanished = o.askLostPod(login) })
	}
	asking.Wait()
	return s, err
}

func (o observer) readObjects(reader client.Reader) (State, error) {
	s := State{
		Now: time.Now(), Sets: map[string]*Set{}, Pods: map[string][]*Pod{}, Services: map[string]*corev1.Service{},
		Secrets: map[string]*corev1.Secret{}, Remembered: o.last.login,
	}
	var err error
	read := func(name string, into client.Object) bool {
		found, readErr := o.Read(reader, name, into)
		err = cmp.Or(err, readErr)
		return found && o.isPart(into)
	}
	// To depend on this is to depend on the sets and the pods too.
	if d := new(appsv1.Deployment); read(o.ID, d) {
		s.Sets[o.ID] = &Set{Object: d, Template: &d.Spec.Template, IsReady: d.Status.ReadyReplicas > 0}
	}
	for _, name := range append(memberNames(o.ID), o.ID) {
		if service := new(corev1.Service); read(name, service) {
			s.Services[name] = service
		}
	}
	if budget := new(policyv1.PodDisruptionBudget); read(o.ID, budget) {
		s.Budget = budget
	}
	if policy := new(networkingv1.NetworkPolicy); read(o.ID, policy) {
		s.Policy = policy
	}
	return s, cmp.Or(err, o.readSets(&s, reader))
}

func (o observer) readShardBudgets(s *State) error {
	var all policyv1.PodDisruptionBudgetList
	err := o.Live.List(o.Ctx, &all, client.InNamespace(o.Key.Namespace), client.MatchingLabels{objects.RedisLabel: o.ID})
	s.ShardBudgets = map[string]*policyv1.PodDisruptionBudget{}
	for _, budget := range all.Items {
		if budget.Name != o.ID && o.isPart(&budget) {
			s.ShardBudgets[budget.Name] = &budget
		}
	}
	return err
}

func (o observer) isPart(object client.Object) bool {
	return objects.ServerOf(object) == o.ID && !kube.IsGoing(object)
}

func (o observer) readSets(s *State, reader client.Reader) error {
	here, ofServer := client.InNamespace(o.Key.Namespace), client.ListOption(client.MatchingFields{kube.ByWorkload: o.ID})
	if reader == o.Live {
		ofServer = client.MatchingLabels{objects.RedisLabel: o.ID}
	}
	var (
		sets appsv1.StatefulSetList
		pods corev1.PodList
	)
	err := cmp.Or(reader.List(o.Ctx, &sets, here, ofServer), reader.List(o.Ctx, &pods, here, ofServer))
	for _, pod := range pods.Items {
		name := cmp.Or(pod.Labels[objects.RedisSetLabel], o.ID)
		s.Pods[name] = append(s.Pods[name], &Pod{Pod: &pod})
	}
	for _, object := range sets.Items {
		if !o.isPart(&object) {
			continue
		}
		set := &Set{
			Object: &object, Template: &object.Spec.Template,
			IsReady: object.Status.ReadyReplicas > 0, IsSeen: object.Status.ObservedGeneration >= object.Generation,
		}
		s.Sets[object.Name] = set
		if !set.IsReady && len(s.Pods[object.Name]) == 0 && s.Now.Sub(object.CreationTimestamp.Time) >= creationDelay {
			err = cmp.Or(err, o.readRefusal(set))
		}
	}
	return err
}

// readRefusal reads events, which are the only place where a StatefulSet says why it has no pod.
func (o observer) readRefusal(set *Set) error {
	var events corev1.EventList
	err := o.Live.List(o.Ctx, &events, client.InNamespace(o.Key.Namespace),
		client.MatchingFields{"involvedObject.uid": string(set.GetUID())})
	var latest corev1.Event
	for _, event := range events.Items {
		if !event.LastTimestamp.Before(&latest.LastTimestamp) {
			latest = event
		}
	}
	if latest.Reason == "FailedCreate" {
		set.Refusal = latest.Message
	}
	return err
}

func (o observer) readSecrets(s *State, ofGroupToo bool) error {
	names := []string{o.ID, objects.RedisMountedName(o.ID)}
	if ofGroupToo {
		names = append(names, objects.GroupSecretName(o.ID))
	}
	for _, name := range names {
		secret, err := o.Secret(name)
		if err != nil {
			return err
		} else if secret != nil && o.isPart(secret) {
			s.Secrets[name] = secret
		}
	}
	return nil
}

func (o observer) readUsers(s *State) error {
	var all appsv1.DeploymentList
	err := o.List(o.Ctx, &all, client.InNamespace(o.Key.Namespace), client.UnsafeDisableDeepCopy)
	for _, d := range all.Items {
		user := User{Plan: d.Spec.Template.Annotations[objects.PlanAnnotation]}
		if !strings.Contains(user.Plan, strconv.Quote(o.ID)) {
			continue
		}
		o.DependOn(&d, d.Name)
		var pods corev1.PodList
		o.Find(&pods, kube.ByWorkload, d.Name)
		isDraining := func(pod corev1.Pod) bool { return kube.IsGoing(&pod) && !s.isOverdue(&pod) }
		user.IsRolling = slices.ContainsFunc(pods.Items, isDraining) ||
			d.Status.ObservedGeneration < d.Generation || d.Status.UpdatedReplicas != d.Status.Replicas
		if s.Secrets[objects.RedisMountedName(o.ID)] == nil && len(s.Sets) > 0 {
			data, secretErr := o.SecretData(objects.CredentialsName(d.Name))
			var bundle credentials.Bundle
			_ = json.Unmarshal(data[plan.CredentialsFile], &bundle) // one that is damaged has no password
			user.Password, err = bundle.Redis[o.ID].Password, errors.Join(err, secretErr)
		}
		s.Users = append(s.Users, user)
	}
	return cmp.Or(err, o.LookupErr)
}

func (o observer) askMember(pod *Pod) {
	ctx, cancel := context.WithTimeout(o.Ctx, sentinel.CallTimeout)
	defer cancel()
	if status, err := sentinel.StatusOf(ctx, o.ID, pod.Status.PodIP); err == nil {
		pod.Member = &status
	}
}

func (o observer) askRedis(pod *Pod, login objects.RedisLogin) {
	server, info, err := redisadmin.Connect(o.Ctx, wayInto(pod, o.Wanted, login))
	if err != nil {
		pod.Silence = err
		return
	}
	defer server.Disconnect()
	pod.Redis = &info
	if o.IsManagedCluster() {
		if node, err := server.Node(o.Ctx, info); err == nil {
			pod.Node = &node
		}
	}
	if o.needsVouching() && !objects.IsMember(pod.Annotations) {
		pod.IsVouchedFor = server.IsVouchedFor(o.Ctx, info.RunID)
	}
}
