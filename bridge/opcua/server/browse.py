"""Browse, BrowseNext and TranslateBrowsePathsToNodeIds, over the standard's nodes and the bridge's own."""

import secrets
from collections.abc import Iterator
from itertools import chain, islice

import attrs
from asyncua import ua
from asyncua.common.utils import ServiceError

from bridge.opcua.server import limits
from bridge.opcua.server.nodes import Folder, Node, PointNode, Property
from bridge.opcua.server.space import Space
from bridge.opcua.server.standard import Code, Id

_OBJECTS = ua.NodeId(Id.ObjectsFolder)
_WHOLE_PATH = 0xFFFFFFFF  # The RemainingPathIndex of a target at the end of its path.
References = Iterator[ua.ReferenceDescription]


@attrs.frozen
class Continuation:
    """What is left of one node's references."""

    references: References
    page_size: int
    first: ua.ReferenceDescription | None = None  # It was taken from `references` to learn that there are more.


# A session's continuation points, oldest first.
Continuations = dict[bytes, Continuation]


class Browser:
    def __init__(self, space: Space) -> None:
        self._space = space
        self._subtypes: dict[ua.NodeId, set[ua.NodeId]] = {}  # Each reference type, with itself and all below it.
        self._collect_subtypes(ua.NodeId(Id.References))

    def _collect_subtypes(self, kind: ua.NodeId) -> set[ua.NodeId]:
        found = self._subtypes[kind] = {kind}
        for reference in self._space.standard[kind].references:
            if reference.IsForward and reference.ReferenceTypeId == ua.NodeId(Id.HasSubtype):
                found |= self._collect_subtypes(reference.NodeId)
        return found

    def browse(self, request: ua.BrowseParameters, points: Continuations) -> list[ua.BrowseResult]:
        limits.check_count(request.NodesToBrowse, limits.NODES_PER_BROWSE)
        if not request.View.ViewId.is_null():
            raise ServiceError(Code.BadViewIdUnknown)
        page_size = min(request.RequestedMaxReferencesPerNode or limits.REFERENCES_PER_NODE, limits.REFERENCES_PER_NODE)
        return _pages([self._begin(each, page_size) for each in request.NodesToBrowse], points)

    def browse_next(self, request: ua.BrowseNextParameters, points: Continuations) -> list[ua.BrowseResult]:
        limits.check_count(request.ContinuationPoints, limits.NODES_PER_BROWSE)
        found = [points.pop(each, Code.BadContinuationPointInvalid) for each in request.ContinuationPoints]
        if request.ReleaseContinuationPoints:
            found = [Code.Good if isinstance(each, Continuation) else each for each in found]
        return _pages(found, points)

    def _begin(self, what: ua.BrowseDescription, page_size: int) -> Continuation | int:
        if not self._exists(what.NodeId):
            return Code.BadNodeIdUnknown
        if not (what.ReferenceTypeId.is_null() or what.ReferenceTypeId in self._subtypes):
            return Code.BadReferenceTypeIdInvalid
        if what.BrowseDirection == ua.BrowseDirection.Invalid:
            return Code.BadBrowseDirectionInvalid
        references = self._references(what.NodeId, what.BrowseDirection, what.ReferenceTypeId, what.IncludeSubtypes)
        if what.NodeClassMask:
            references = (each for each in references if each.NodeClass & what.NodeClassMask)
        return Continuation(references, page_size)

    def translate(self, path: ua.BrowsePath) -> ua.BrowsePathResult:
        steps = path.RelativePath.Elements
        if not self._exists(path.StartingNode):
            return ua.BrowsePathResult(ua.StatusCode(Code.BadNodeIdUnknown))
        if not steps:
            return ua.BrowsePathResult(ua.StatusCode(Code.BadNothingToDo))
        if not all(step.TargetName.Name for step in steps):
            return ua.BrowsePathResult(ua.StatusCode(Code.BadBrowseNameInvalid))
        reached = {path.StartingNode}
        for step in steps:
            direction = ua.BrowseDirection.Inverse if step.IsInverse else ua.BrowseDirection.Forward
            name = step.TargetName
            reached = {
                each.NodeId
                for start in reached
                for each in self._references(start, direction, step.ReferenceTypeId, step.IncludeSubtypes, name.Name)
                if each.BrowseName == name
            }
        targets = [ua.BrowsePathTarget(each, _WHOLE_PATH) for each in reached]
        return ua.BrowsePathResult(ua.StatusCode(Code.Good if targets else Code.BadNoMatch), targets)

    def _exists(self, node_id: ua.NodeId) -> bool:
        return self._space.find(node_id) is not None or node_id in self._space.standard

    def _references(
        self, node_id: ua.NodeId, direction: ua.BrowseDirection, kind: ua.NodeId, subtypes: bool, name: str = ""
    ) -> References:
        """`name` lets a large folder pass over its other points. The nodes are those of this moment."""

        def wanted(its_kind: ua.NodeId, is_forward: bool) -> bool:
            if direction != ua.BrowseDirection.Both and is_forward != (direction == ua.BrowseDirection.Forward):
                return False
            return kind.is_null() or its_kind == kind or (subtypes and its_kind in self._subtypes.get(kind, ()))

        node, organizes = self._space.find(node_id), ua.NodeId(Id.Organizes)
        listed = self._own_references(node) if node else self._space.standard[node_id].references
        children: list[Node] = []
        if wanted(organizes, True):
            if node_id == _OBJECTS:
                children = list(self._space.folders.values())
            elif isinstance(node, Folder):
                children = node.children(name)
        return chain(
            (each for each in listed if wanted(each.ReferenceTypeId, each.IsForward)),
            (_reference(Id.Organizes, True, child) for child in children),
        )

    def _own_references(self, node: Node) -> list[ua.ReferenceDescription]:
        """All but a folder's points."""
        references = [self._standard_reference(Id.HasTypeDefinition, True, node.type_definition)]
        match node:
            case Folder():
                references.append(self._standard_reference(Id.Organizes, False, Id.ObjectsFolder, Id.FolderType))
            case PointNode():
                references.append(_reference(Id.Organizes, False, self._space.folders[node.variable.device]))
                references += [_reference(Id.HasProperty, True, each) for each in node.properties()]
            case Property():
                references.append(_reference(Id.HasProperty, False, node.point))
        return references

    def _standard_reference(
        self, kind: int, is_forward: bool, target: int, type_definition: int = 0
    ) -> ua.ReferenceDescription:
        node_id = ua.NodeId(target)
        described = [
            self._space.standard.read_attribute_value(node_id, attribute).Value.Value
            for attribute in (ua.AttributeIds.BrowseName, ua.AttributeIds.DisplayName, ua.AttributeIds.NodeClass)
        ]
        return ua.ReferenceDescription(ua.NodeId(kind), is_forward, node_id, *described, ua.NodeId(type_definition))


def _reference(kind: int, is_forward: bool, target: Node) -> ua.ReferenceDescription:
    name = target.browse_name
    return ua.ReferenceDescription(
        ReferenceTypeId=ua.NodeId(kind),
        IsForward=is_forward,
        NodeId=target.node_id,
        BrowseName=name,
        DisplayName=ua.LocalizedText(name.Name),
        NodeClass=target.node_class,
        TypeDefinition=ua.NodeId(target.type_definition),
    )


def _pages(nodes: list[Continuation | int], points: Continuations) -> list[ua.BrowseResult]:
    """The next page of each node, or the status that stands in its place.

    As the standard asks, continuation points of earlier requests are given up to make room for this one's.
    """
    results, room, made = [], limits.REFERENCES_PER_RESPONSE, 0
    for node in nodes:
        if not isinstance(node, Continuation):
            results.append(ua.BrowseResult(ua.StatusCode(node)))
            continue
        references = chain([node.first] if node.first else [], node.references)
        page = list(islice(references, max(min(node.page_size, room), 1)))
        room -= len(page)
        following = next(node.references, None)
        if following is None:
            results.append(ua.BrowseResult(References=page))
        elif made == limits.CONTINUATION_POINTS:
            results.append(ua.BrowseResult(ua.StatusCode(Code.BadNoContinuationPoints)))
        else:
            if len(points) == limits.CONTINUATION_POINTS:
                del points[next(iter(points))]
            point, made = secrets.token_bytes(16), made + 1
            points[point] = Continuation(node.references, node.page_size, following)
            results.append(ua.BrowseResult(ContinuationPoint=point, References=page))
    return results
